package scenarios_test

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	module  = "github.com/fabricfs/fabricfs/"
	apiFile = "testdata/api.txt"
)

var (
	growAPI          = flag.Bool("promise", false, "add the new parts of the API to "+apiFile)
	promisedPackages = []string{
		"fusegw", "fusegw/promise", "fusegw/csi", "fabric", "fabric/sqlite", "fabric/postgres", "fabric/commonfabric",
		"fabric/fabrictest", "fabric/filetree", "scenarios", "observability/export",
	}
)

// api is a line for each thing that a program can depend on, in the promised
// packages and in the module's other types that those lead to.
type api struct {
	lines map[string]bool
	seen  map[*types.TypeName]bool
}

func (a api) add(format string, args ...any) { a.lines[fmt.Sprintf(format, args...)] = true }

func (a api) declare(object types.Object) {
	name := object.Pkg().Name() + "." + object.Name()
	switch o := object.(type) {
	case *types.TypeName:
		if a.seen[o] {
			return
		}
		a.seen[o] = true
		if o.IsAlias() {
			a.add("%s = %s", name, a.spell(types.Unalias(o.Type())))
		} else {
			a.declareType(name, o.Type())
		}
	case *types.Const:
		a.add("%s %s = %s", name, a.spell(o.Type()), o.Val().ExactString())
	default:
		a.add("%s %s", name, a.spell(o.Type()))
	}
}

func (a api) declareType(name string, named types.Type) {
	if fields, ok := named.Underlying().(*types.Struct); ok {
		a.add("%s struct", name)
		for i := range fields.NumFields() {
			if field := fields.Field(i); field.Exported() {
				a.add("%s", strings.TrimSpace(fmt.Sprintf("%s.%s %s %s", name, field.Name(), a.spell(field.Type()), fields.Tag(i))))
			}
		}
	} else {
		a.add("%s %s", name, a.spell(named.Underlying()))
	}
	for method := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		if method.Obj().Exported() {
			a.add("%s.%s %s", name, method.Obj().Name(), a.spell(method.Type()))
		}
	}
}

func (a api) spellAll(list *types.Tuple) string {
	var spelled []string
	for v := range list.Variables() {
		spelled = append(spelled, a.spell(v.Type()))
	}
	return "(" + strings.Join(spelled, ", ") + ")"
}

// spell leaves out the names of parameters. An interface is spelled whole, since
// a further method breaks those who implement it.
func (a api) spell(t types.Type) string {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		if owner := t.Obj().Pkg(); owner != nil && strings.HasPrefix(owner.Path(), module) {
			a.declare(t.Obj())
		}
	case *types.Signature:
		return "func" + a.spellAll(t.Params()) + map[bool]string{true: "..."}[t.Variadic()] + strings.TrimSuffix(" "+a.spellAll(t.Results()), " ()")
	case *types.Interface:
		var methods []string
		for method := range t.Methods() {
			methods = append(methods, method.Name()+strings.TrimPrefix(a.spell(method.Type()), "func"))
		}
		return "interface{" + strings.Join(methods, "; ") + "}"
	case interface{ Elem() types.Type }:
		a.spell(t.Elem())
	}
	return types.TypeString(t, (*types.Package).Name)
}

func currentAPI(t *testing.T) map[string]bool {
	list := exec.CommandContext(t.Context(), "go", "list", "-deps", "-export", "-f", "{{.ImportPath}}\t{{.Export}}", "../...")
	list.Env = append(os.Environ(), "CGO_ENABLED=0")
	output, err := list.Output()
	require.NoError(t, err)
	exports := map[string]string{}
	for line := range strings.Lines(string(output)) {
		path, file, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
		exports[path] = file
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	a := api{map[string]bool{}, map[*types.TypeName]bool{}}
	for _, path := range promisedPackages {
		pkg, err := packages.Import(module + path)
		require.NoError(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				a.declare(object)
			}
		}
	}
	return a.lines
}

func TestThePromisedAPIOnlyGrows(t *testing.T) {
	text, err := os.ReadFile(apiFile)
	require.NoError(t, err)
	current := currentAPI(t)
	added, broken := maps.Clone(current), []string{}
	for line := range strings.Lines(string(text)) {
		if line = strings.TrimSpace(line); !current[line] {
			broken = append(broken, line)
		}
		delete(added, line)
	}
	require.Empty(t, broken, "programs depend on these")
	if *growAPI {
		require.NoError(t, os.WriteFile(apiFile, []byte(strings.Join(slices.Sorted(maps.Keys(current)), "\n")+"\n"), 0o644))
	} else {
		require.Empty(t, slices.Sorted(maps.Keys(added)), "if these are to be kept for good, run this test with -promise")
	}
}

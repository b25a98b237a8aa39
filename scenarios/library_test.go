package scenarios_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/fusegw"
	"github.com/fabricfs/fabricfs/internal/testenv"
)

func libraryPrefix() string { return filepath.Join(binaryDir, "prefix") }

var installLibrary = sync.OnceValue(func() error {
	if output, err := exec.CommandContext(context.Background(), "../cmd/libfusepromise/install", libraryPrefix()).CombinedOutput(); err != nil {
		return fmt.Errorf("install the library: %w\n%s", err, output)
	}
	return nil
})

// newLibrarySite has the C library where the compiler and the loader look, a runtime directory, and the paths of the sources in $SRC.
func newLibrarySite(t *testing.T) *site {
	testenv.NeedPrograms(t, "cc", "pkg-config")
	require.NoError(t, installLibrary())
	command(t)
	s, lib := newSite(t, `{}`), filepath.Join(libraryPrefix(), "lib")
	source, err := filepath.Abs("..")
	require.NoError(t, err)
	require.NoError(t, os.Mkdir(s.root+"/run", 0o700))
	s.env = append(s.env, "PKG_CONFIG_PATH="+lib+"/pkgconfig", "LD_LIBRARY_PATH="+lib, "XDG_RUNTIME_DIR="+s.root+"/run", "SRC="+source)
	return s
}

func TestTheCLibrarysExampleRuns(t *testing.T) {
	s := newLibrarySite(t)
	t.Cleanup(func() { s.cli("unmount", "--force", s.root+"/run/fuse-promise") })
	s.newMount().runConsoleBlocks("../docs/c-library.md", `ln -s $SRC/cmd .`)
}

func TestTheCLibraryChecksItsArgumentsAndExportsNothingElse(t *testing.T) {
	testenv.NeedPrograms(t, "nm")
	m := newLibrarySite(t).serve()
	m.sh(`cc -Wall -Werror $SRC/scenarios/testdata/library/arguments.c $(pkg-config --cflags --libs fuse-promise); FABRICFS_MOUNT=$M ./a.out $XDG_RUNTIME_DIR`)
	require.FileExists(t, m.at(".promises/promise-1/f"))
	require.Equal(t, []string{
		"fp_context_close", "fp_context_open", "fp_materialize", "fp_promise_add_dir", "fp_promise_add_file", "fp_promise_builder_free",
		"fp_promise_builder_new", "fp_promise_commit", "fp_provider_register", "fp_provider_unregister", "fp_status_string",
	}, strings.Fields(m.sh(`nm --dynamic --defined-only --just-symbols $LD_LIBRARY_PATH/libfusepromise.so.1`)))
}

func TestCallbacksFromPythonHarmOnlyTheirOwnReads(t *testing.T) {
	testenv.NeedPrograms(t, "python3")
	newLibrarySite(t).serve("--promises-only", "--deadline=lookup=1s").sh(`python3 $SRC/scenarios/testdata/library/callbacks.py libfusepromise.so.1 $M`)
}

func TestAMountOfPromisesOnlyHasNothingElse(t *testing.T) {
	s := newSite(t, `{}`)
	m := s.serve("--promises-only", "--store=none.db", "--chaos")
	require.NoFileExists(t, s.root+"/none.db")
	require.Empty(t, m.sh(`ls -A $M; ! ls $M/home $M/.promises $M/.spaces.json 2>/dev/null; fabricfs sync $M; df $M >/dev/null`))
	require.Contains(t, m.shell(`mkdir $M/home`).stderr, "Read-only")
	require.Equal(t, m.at("promise-1\ntext\npromise-1\n"), m.sh(`echo text > f; exec 3< <(exec fabricfs promise serve f --mount $M 2>/dev/null); read -r path <&3; echo $path
		cd $M; fabricfs chaos kill promise --mount $M >/dev/null; cat promise-1/f; ls; fabricfs promise rm promise-1; ls; [ ! -e promise-1 ]`))
	require.Error(t, fusegw.Options{PromisesOnly: true, Scratch: "l"}.Validate())
}

package pattern

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/santhosh-tekuri/jsonschema/v6/kind"

	"github.com/fabricfs/fabricfs/fabric"
	"github.com/fabricfs/fabricfs/internal/model/layout"
)

const (
	schemaURL = "urn:fabricfs:schema"
	// These keep the validator, which computes exactly, from building
	// numbers with billions of digits.
	maxExponentDigits = 3
	maxNumberLength   = 1000
)

// Schemas holds the compiled schemas of one pattern. The zero value is empty.
type Schemas struct {
	identity string
	byStep   map[layout.Step]*jsonschema.Schema
	// ctx is that of the evaluation in progress.
	ctx context.Context
}

// validationTimeout unwinds a validation, which a schema can make take exponential time.
type validationTimeout struct{}

// Validate implements jsonschema.SchemaExt, for every part of every schema.
func (s *Schemas) Validate(*jsonschema.ValidatorContext, any) {
	if s.ctx.Err() != nil {
		panic(validationTimeout{})
	}
}

// Load implements jsonschema.URLLoader. The library's own would read files.
func (*Schemas) Load(string) (any, error) {
	return nil, errors.New("a schema cannot refer outside itself")
}

func numbersInBounds(v *fabric.Value) bool {
	if v.Kind() == fabric.Number {
		_, exponent, _ := strings.Cut(strings.ToLower(v.Text()), "e")
		return len(v.Text()) <= maxNumberLength && len(strings.TrimLeft(exponent, "+-0")) <= maxExponentDigits
	}
	for _, child := range v.All() {
		if !numbersInBounds(child) {
			return false
		}
	}
	return true
}

func forValidator(v *fabric.Value) (any, error) {
	if !numbersInBounds(v) {
		return nil, fmt.Errorf("%w: a number is too long or too large to be checked", fabric.ErrInvalid)
	}
	return jsonschema.UnmarshalJSON(bytes.NewReader(v.AppendJSON(nil)))
}

func (s *Schemas) compiled(ctx context.Context, pattern layout.Pattern, step layout.Step) (*jsonschema.Schema, error) {
	s.ctx = ctx
	if s.identity != pattern.Identity() || pattern.Remote() { // whose schemas change without an identity
		s.identity, s.byStep = pattern.Identity(), map[layout.Step]*jsonschema.Schema{}
	}
	if schema := s.byStep[step]; schema != nil {
		return schema, nil
	}
	compiler := jsonschema.NewCompiler()
	compiler.UseLoader(s)
	compiler.AssertVocabs()
	compiler.RegisterVocabulary(&jsonschema.Vocabulary{
		URL:     "urn:fabricfs:clock",
		Compile: func(*jsonschema.CompilerContext, map[string]any) (jsonschema.SchemaExt, error) { return s, ctx.Err() },
	})
	document, err := forValidator(pattern.Schema(step.Role, step.Key))
	if err == nil {
		err = compiler.AddResource(schemaURL, document)
	}
	if err == nil {
		s.byStep[step], err = compiler.Compile(schemaURL)
	}
	if err != nil {
		return nil, badExport("the schema of %q is not valid: %.500s", step.Key, strings.Join(strings.Fields(err.Error()), " "))
	}
	return s.byStep[step], nil
}

func (s *Schemas) validate(ctx context.Context, pattern layout.Pattern, step layout.Step, event *fabric.Value) (err error) {
	schema, err := s.compiled(ctx, pattern, step)
	if err != nil {
		return err
	}
	instance, err := forValidator(event)
	if err != nil {
		return err
	}
	defer func() {
		if cause := recover(); cause == (validationTimeout{}) {
			err = ctx.Err()
		} else if cause != nil {
			panic(cause)
		}
	}()
	refusal, refused := errors.AsType[*jsonschema.ValidationError](schema.Validate(instance))
	if !refused {
		return nil
	}
	for len(refusal.Causes) == 1 || len(refusal.Causes) > 0 && len(refusal.ErrorKind.KeywordPath()) == 0 {
		refusal = refusal.Causes[0]
	}
	refusal.Causes = nil
	what := fmt.Sprintf("the payload does not fit the schema of %q", step.Key)
	return &layout.PatternError{
		Summary: fmt.Sprintf("%s: at '%.200s': %s", what, fabric.Path(refusal.InstanceLocation).Pointer(), describeViolation(refusal.ErrorKind)),
		Detail:  fmt.Sprintf("%s: %.1000s", what, refusal.Error()),
		Invalid: true,
	}
}

// describeViolation names the rule that a value breaks, without the value.
func describeViolation(rule jsonschema.ErrorKind) string {
	switch r := rule.(type) {
	case *kind.Required:
		return fmt.Sprintf("%q is missing", r.Missing)
	case *kind.Type:
		return "expected " + strings.Join(r.Want, " or ")
	}
	return "it breaks the rule " + strings.Join(rule.KeywordPath(), "/")
}

// withDefaults adds the defaults of the properties that an object leaves out.
func withDefaults(event, schema *fabric.Value) *fabric.Value {
	if event.Kind() != fabric.Object {
		return event
	}
	var members []fabric.Member
	for key, value := range event.All() {
		members = append(members, fabric.Member{Key: key, Value: value})
	}
	for key, property := range layout.ResolveSchema(schema, schema).Get("properties").All() {
		if standard := layout.ResolveSchema(schema, property).Get("default"); standard != nil && event.Get(key) == nil {
			members = append(members, fabric.Member{Key: key, Value: standard})
		}
	}
	return fabric.NewObject(members...)
}

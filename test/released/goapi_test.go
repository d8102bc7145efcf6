package released

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

var publicPackages = []string{"github.com/llfeed/llfeed/format", "github.com/llfeed/llfeed/llapi"}

func TestGoAPI(t *testing.T) {
	t.Parallel()
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(goCommand(t, "list", "-export", "-f", "{{.Export}}", path).Text())
	})
	found := facts{}
	for _, path := range publicPackages {
		pkg, err := compiled.Import(path)
		harness.Check(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				found.addObject(pkg.Name()+"."+name, object)
			}
		}
	}
	checkPins(t, "go", found)
}

func (f facts) addObject(name string, object types.Object) {
	switch object := object.(type) {
	case *types.Const:
		f.addf("%s: const %s = %s", name, goType(object.Type()), object.Val().ExactString())
	case *types.Var:
		f.addf("%s: var %s", name, goType(object.Type()))
	case *types.Func:
		f.addf("%s: %s", name, goType(object.Type()))
	case *types.TypeName:
		if object.IsAlias() {
			f.addf("%s: alias of %s", name, goType(types.Unalias(object.Type())))
		}
		f.addType(name, object.Type())
		f.addMethods(name, object.Type())
	}
}

func (f facts) addType(name string, t types.Type) {
	switch underlying := t.Underlying().(type) {
	case *types.Struct:
		f.addf("%s: struct", name)
		if types.Comparable(t) {
			f.addf("%s: comparable", name)
		}
		for field := range underlying.Fields() {
			switch {
			case field.Exported() && field.Embedded():
				f.addf("%s.%s: embedded %s", name, field.Name(), goType(field.Type()))
			case field.Exported():
				f.addf("%s.%s: field %s", name, field.Name(), goType(field.Type()))
			}
		}
	case *types.Interface:
		f.addf("%s: interface", name)
	default:
		f.addf("%s: type %s", name, goType(underlying))
	}
}

// addMethods adds the methods that a user can call on a value, and on a pointer to one.
func (f facts) addMethods(name string, t types.Type) {
	ofValue := types.NewMethodSet(t)
	for method := range ofValue.Methods() {
		if method.Obj().Exported() {
			f.addf("%s.%s: method %s", name, method.Obj().Name(), goType(method.Type()))
		}
	}
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if object := method.Obj(); object.Exported() && ofValue.Lookup(nil, object.Name()) == nil {
			f.addf("%s.%s: pointer method %s", name, object.Name(), goType(method.Type()))
		}
	}
}

// goType writes a type. It leaves out the names of parameters, which are free to change.
func goType(t types.Type) string {
	signature, ok := t.(*types.Signature)
	if !ok {
		return types.TypeString(t, (*types.Package).Name)
	}
	params := goTypes(signature.Params())
	if signature.Variadic() {
		last := len(params) - 1
		params[last] = "..." + strings.TrimPrefix(params[last], "[]")
	}
	text := "func(" + strings.Join(params, ", ") + ")"
	if results := goTypes(signature.Results()); len(results) > 0 {
		text += " (" + strings.Join(results, ", ") + ")"
	}
	return text
}

func goTypes(tuple *types.Tuple) (texts []string) {
	for variable := range tuple.Variables() {
		texts = append(texts, goType(variable.Type()))
	}
	return texts
}

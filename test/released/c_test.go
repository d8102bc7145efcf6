package released

import (
	"debug/dwarf"
	"debug/elf"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

func TestCSymbols(t *testing.T) {
	t.Parallel()
	library, err := elf.Open(harness.Built(t, "lib/libllapi.so"))
	harness.Check(t, err)
	defer library.Close()
	found := facts{}
	names, err := library.DynString(elf.DT_SONAME)
	harness.Check(t, err)
	found.addf("soname %s", strings.Join(names, " "))
	symbols, err := library.DynamicSymbols()
	harness.Check(t, err)
	for _, symbol := range symbols {
		if symbol.Section != elf.SHN_UNDEF && elf.ST_BIND(symbol.Info) != elf.STB_LOCAL {
			found.addf("%s: %v", symbol.Name, elf.ST_TYPE(symbol.Info))
		}
	}
	checkPins(t, "c-symbols", found)
}

var (
	macroPattern    = regexp.MustCompile(`(?m)^#define (\w+)(\(.*?\))? *(.*)$`)
	functionPattern = regexp.MustCompile(`(?m)^\w[\w *]*[ *](\w+)\([^(]`)
	typePattern     = regexp.MustCompile(`(?m)^(?:typedef )?(struct|union|enum) (?:__attribute__\(\(.*\)\) )?(\w+) \{`)
)

// TestCHeader finds the names that llapi.h defines, and asks the compiler what they are. It
// declares a variable for each, and reads the variable's type from the debugging information.
func TestCHeader(t *testing.T) {
	t.Parallel()
	harness.NeedTools(t, "cc")
	path := filepath.Join(harness.Checkout(t), "capi/llapi.h")
	header := preprocess(t, path)
	found := facts{}
	probe := fmt.Appendf(nil, "#include %q\n", path)
	for _, match := range macroPattern.FindAllStringSubmatch(header, -1) {
		name, parameters, body := match[1], match[2], match[3]
		switch {
		case parameters != "":
			found.addf("%s: macro with %d parameters", name, strings.Count(parameters, ",")+1)
		case body == "" || strings.HasPrefix(body, "__attribute__"):
			found.addf("%s: macro", name)
		case strings.HasPrefix(body, `"`):
			found.addf("%s: macro = %s", name, body)
		default:
			probe = fmt.Appendf(probe, "char (*macro_%s)[(%[1]s) + 1L];\n", name)
		}
	}
	for _, match := range functionPattern.FindAllStringSubmatch(header, -1) {
		probe = fmt.Appendf(probe, "__typeof__(%s) *function_%[1]s;\n", match[1])
	}
	for _, match := range typePattern.FindAllStringSubmatch(header, -1) {
		probe = fmt.Appendf(probe, "%s %s *type_%[2]s;\n", match[1], match[2])
	}

	for variable, target := range pointerTargets(t, probe) {
		_, name, _ := strings.Cut(variable, "_")
		found.addCType(name, target)
	}
	checkPins(t, "c-header", found)
}

// preprocess returns a header with its macro definitions, and without what it includes.
func preprocess(t *testing.T, path string) string {
	var own strings.Builder
	inHeader := false
	for line := range strings.Lines(harness.Run(t, exec.Command("cc", "-E", "-dD", path)).OK().Stdout) {
		if strings.HasPrefix(line, "# ") {
			inHeader = strings.Contains(line, `"`+path+`"`)
		} else if inHeader {
			own.WriteString(line)
		}
	}
	return own.String()
}

// pointerTargets compiles a file of pointer variables, and returns what each points to.
func pointerTargets(t *testing.T, source []byte) map[string]dwarf.Type {
	dir := t.TempDir()
	object := filepath.Join(dir, "probe.o")
	harness.Run(t, exec.Command("cc", "-g", "-c", "-o", object, writeFile(t, filepath.Join(dir, "probe.c"), source))).OK()
	file, err := elf.Open(object)
	harness.Check(t, err)
	defer file.Close()
	data, err := file.DWARF()
	harness.Check(t, err)

	targets := map[string]dwarf.Type{}
	for reader := data.Reader(); ; {
		entry, err := reader.Next()
		harness.Check(t, err)
		if entry == nil {
			return targets
		}
		if entry.Tag == dwarf.TagVariable {
			pointer, err := data.Type(entry.Val(dwarf.AttrType).(dwarf.Offset))
			harness.Check(t, err)
			targets[entry.Val(dwarf.AttrName).(string)] = pointer.(*dwarf.PtrType).Type
		}
	}
}

func (f facts) addCType(name string, target dwarf.Type) {
	switch target := target.(type) {
	case *dwarf.ArrayType: // Its length stands for a macro's value, plus one.
		f.addf("%s: macro = %d", name, target.Count-1)
	case *dwarf.FuncType:
		var parameters []string
		for _, parameter := range target.ParamType {
			parameters = append(parameters, cType(parameter))
		}
		f.addf("%s: function %s (%s)", name, cType(target.ReturnType), strings.Join(parameters, ", "))
	case *dwarf.EnumType:
		for _, value := range target.Val {
			f.addf("enum %s: %s = %d", name, value.Name, value.Val)
		}
	case *dwarf.StructType:
		f.addf("%s %s: size %d", target.Kind, name, target.Size())
		for _, field := range target.Field {
			f.addf("%s %s: %s %s, offset %d, size %d",
				target.Kind, name, cType(field.Type), field.Name, field.ByteOffset, max(field.Type.Size(), 0))
		}
	}
}

// cType writes a type much as C does.
func cType(t dwarf.Type) string {
	switch t := t.(type) {
	case *dwarf.PtrType:
		return cType(t.Type) + " *"
	case *dwarf.QualType:
		return t.Qual + " " + cType(t.Type)
	case *dwarf.ArrayType:
		return cType(t.Type) + "[]"
	case *dwarf.EnumType:
		return "enum " + t.EnumName
	}
	return t.String()
}

package layers

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

const module = "github.com/llfeed/llfeed/"

// layer is a row of the table.
type layer struct {
	row  int
	side string
}

// layers has the layer of each folder that the table lists.
type layers map[string]layer

func readLayers(t *testing.T, top fs.FS) layers {
	page, err := fs.ReadFile(top, "docs/architecture.md")
	harness.Check(t, err)
	table := layers{}
	for row, cells := range regexp.MustCompile(`(?m)^\| (program|server|client|both) \| (.*?) \|`).FindAllStringSubmatch(string(page), -1) {
		for folder := range strings.SplitSeq(cells[2], ", ") {
			table[strings.Trim(folder, "`")] = layer{row, cells[1]}
		}
	}
	return table
}

func (table layers) of(folder string) (layer, bool) {
	for ; folder != "."; folder = path.Dir(folder) {
		if l, listed := table[folder]; listed {
			return l, true
		}
	}
	return layer{}, false
}

func (l layer) mayImport(other layer) bool {
	return other.row >= l.row && (l.side == "program" || other.side == "both" || other.side == l.side)
}

// forDevelopers reports whether a package is no part of the product.
func forDevelopers(folder string) bool {
	return regexp.MustCompile(`^(test|bench|scripts)(/|$)|test$|/memfs$`).MatchString(folder)
}

// productFiles returns the Go files of the product, without their tests.
func productFiles(t *testing.T, top fs.FS) []string {
	var files []string
	harness.Check(t, fs.WalkDir(top, ".", func(name string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && (name == "build" || name == ".git" || forDevelopers(name)) {
			return fs.SkipDir
		}
		if strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go") {
			files = append(files, name)
		}
		return err
	}))
	return files
}

func parse(t *testing.T, top fs.FS, name string) (imports []string, comment string) {
	source, err := fs.ReadFile(top, name)
	harness.Check(t, err)
	file, err := parser.ParseFile(token.NewFileSet(), name, source, parser.ImportsOnly|parser.ParseComments)
	harness.Check(t, err)
	for _, spec := range file.Imports {
		if folder, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ours {
			imports = append(imports, folder)
		}
	}
	return imports, file.Doc.Text()
}

func TestImportsPointDownTheTable(t *testing.T) {
	top := os.DirFS(harness.Checkout(t))
	table := readLayers(t, top)
	for folder := range table {
		if _, err := fs.Stat(top, folder); err != nil {
			t.Errorf("the table lists %s: %v", folder, err)
		}
	}
	for _, name := range productFiles(t, top) {
		own, listed := table.of(path.Dir(name))
		if !listed {
			t.Errorf("%s is in no folder of the table", name)
			continue
		}
		imports, _ := parse(t, top, name)
		for _, folder := range imports {
			if other, listed := table.of(folder); !listed || forDevelopers(folder) || !own.mayImport(other) {
				t.Errorf("%s must not import %s", name, folder)
			}
		}
	}
}

func TestTheSidesAreKeptApart(t *testing.T) {
	table := readLayers(t, os.DirFS(harness.Checkout(t)))
	for _, pair := range [][2]string{
		{"internal/changelog", "internal/capture/mount"},
		{"internal/undo/journal", "internal/undo"},
		{"internal/move", "llapi"},
		{"internal/sink/nats", "internal/store"},
		{"format", "internal/rpc"},
	} {
		own, _ := table.of(pair[0])
		if other, _ := table.of(pair[1]); own.mayImport(other) {
			t.Errorf("%s may import %s", pair[0], pair[1])
		}
	}
}

func TestEveryPackageHasAComment(t *testing.T) {
	top := os.DirFS(harness.Checkout(t))
	comments := map[string]string{}
	for _, name := range productFiles(t, top) {
		_, comment := parse(t, top, name)
		comments[path.Dir(name)] += comment
	}
	for folder, comment := range comments {
		if comment == "" {
			t.Errorf("%s has no package comment", folder)
		}
	}
}

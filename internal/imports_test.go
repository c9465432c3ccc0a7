// Package internal_test holds the direction of imports, as docs/development.md
// draws it.
package internal_test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const module = "github.com/fairbind/fairbind/"

// A part is a folder with all the packages in it. It may import from itself,
// from the parts that it stands on, and from whatever those may import.
type part struct {
	folder string
	on     []string
}

// Each part stands only on earlier ones, so there is no cycle among them.
var parts = []part{
	{"proto", nil},
	{"internal/base", nil},
	{"internal/attest", []string{"proto"}},
	{"authz", []string{"internal/attest"}},
	{"fairmempool", []string{"internal/attest", "internal/base"}},
	{"internal/remote", []string{"authz", "internal/base"}},

	{"client", []string{"internal/remote"}},
	{"internal/owner", []string{"client"}},
	{"internal/guard", []string{"internal/owner"}},

	{"config", []string{"authz", "fairmempool"}},
	{"internal/state", []string{"config", "internal/remote"}},
	{"abci", []string{"internal/state"}},
	{"internal/inspect", []string{"abci", "client"}},
	{"internal/validator", []string{"internal/inspect"}},

	{"internal/lab", []string{"internal/guard", "internal/validator"}},
	{"cmd", []string{"internal/lab"}},
	{"scripts", []string{"internal/lab"}},
	{"tests", []string{"internal/lab"}},
}

// partOf returns "" for a package in no part.
func partOf(pkg string) string {
	for _, p := range parts {
		if strings.HasPrefix(pkg+"/", p.folder+"/") {
			return p.folder
		}
	}
	return ""
}

// allowed returns the parts that each part may import.
func allowed(t *testing.T) map[string][]string {
	t.Helper()
	may := map[string][]string{}
	for _, p := range parts {
		below := []string{p.folder}
		for _, on := range p.on {
			if may[on] == nil {
				t.Fatalf("%s stands on %s, which does not come before it", p.folder, on)
			}
			below = append(below, may[on]...)
		}
		may[p.folder] = below
	}
	return may
}

// sources returns the imports of every Go file but the tests, whatever its build tags.
func sources(t *testing.T) map[string][]string {
	t.Helper()
	imports := map[string][]string{}
	err := fs.WalkDir(os.DirFS(".."), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && (entry.Name() == "testdata" || strings.HasPrefix(entry.Name(), ".")):
			return fs.SkipDir
		case path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		file, err := parser.ParseFile(token.NewFileSet(), path.Join("..", name), nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		imports[name] = nil
		for _, spec := range file.Imports {
			imported, _ := strconv.Unquote(spec.Path.Value) // the parser has checked it
			imports[name] = append(imports[name], imported)
		}
		return nil
	})
	if err != nil || len(imports) == 0 {
		t.Fatal("reading the sources: ", err)
	}
	return imports
}

func TestImportsPointDown(t *testing.T) {
	may := allowed(t)
	for file, imports := range sources(t) {
		from := partOf(path.Dir(file))
		if from == "" {
			t.Errorf("%s is in no part: move it into one, or add a part here and in docs/development.md", file)
			continue
		}
		for _, imported := range imports {
			if pkg, ours := strings.CutPrefix(imported, module); ours && !slices.Contains(may[from], partOf(pkg)) {
				t.Errorf("%s imports %s, and %s does not stand on that", file, pkg, from)
			}
		}
	}
}

// The parts are too coarse for these promises to whoever imports a package.
func TestLibrariesLeaveOutWhatTheyDoNotNeed(t *testing.T) {
	sources(t) // only so that "go test" sees a change
	for pkg, banned := range map[string][]string{
		"fairmempool": {module + "proto/fairbind/", module + "internal/attest/witness"},
		"client":      {"github.com/dgraph-io/badger", "github.com/cometbft/cometbft/node"},
	} {
		out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", module+pkg).Output()
		deps := strings.Fields(string(out))
		if err != nil || !slices.Contains(deps, module+pkg) {
			t.Fatalf("listing the imports of %s: %v", pkg, err)
		}
		for _, prefix := range banned {
			if i := slices.IndexFunc(deps, func(dep string) bool { return strings.HasPrefix(dep, prefix) }); i >= 0 {
				t.Errorf("%s depends on %s", pkg, deps[i])
			}
		}
	}
}

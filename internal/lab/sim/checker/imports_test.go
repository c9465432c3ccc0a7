package checker

import (
	"go/build"
	"strings"
	"testing"
)

// A checker that borrowed the product's logic would share its mistakes.
func TestImportsOnlyWireTypes(t *testing.T) {
	pkg, err := build.ImportDir(".", 0)
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range pkg.Imports {
		if strings.Contains(path, ".") && !strings.HasPrefix(path, "github.com/fairbind/fairbind/proto/") {
			t.Errorf("the checker imports %s", path)
		}
	}
}

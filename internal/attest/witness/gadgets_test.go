package witness

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// docs/threat-model.md names the gadgets that the circuit is made of, so that a
// reader can tell whether an advisory against gnark applies.
func TestTheCircuitImportsOneGadget(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{join .Imports " "}}`).Output()
	if err != nil {
		t.Fatal(err)
	}
	const gadgets = "github.com/consensys/gnark/std/"
	got := slices.DeleteFunc(strings.Fields(string(out)), func(path string) bool { return !strings.HasPrefix(path, gadgets) })
	if !slices.Equal(got, []string{gadgets + "hash/mimc"}) {
		t.Errorf("the circuit imports %v", got)
	}
}

package tests

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

// The rule's own package runs every vector. A sample shows that the command
// reads and prints them faithfully.
func TestOrderPrintsTheVectors(t *testing.T) {
	t.Parallel()
	type order struct {
		Execute []string
		Batches [][]string
	}
	dir := t.TempDir()
	lines := strings.Split(strings.TrimSpace(string(readFile(t, "../fairmempool/testdata/order-vectors.jsonl"))), "\n")
	for i := 0; i < len(lines); i += 8 {
		vector := decode[struct {
			Name string
			Case json.RawMessage
			Want order
		}](t, lines[i])
		check(t, os.WriteFile(filepath.Join(dir, "case.json"), vector.Case, 0o600))
		if got := decode[order](t, expect(t, 0, dir, "order", "case.json").stdout); !reflect.DeepEqual(got, vector.Want) {
			t.Errorf("%s: got %v, want %v", vector.Name, got, vector.Want)
		}
	}
}

package abci_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestLayersKeepApart(t *testing.T) {
	const module = "github.com/fairbind/fairbind/"
	for pkg, banned := range map[string][]string{
		"fairmempool": {module + "authz", module + "proto/fairbind/", module + "internal/attest/witness"},
		"authz":       {module + "fairmempool", module + "internal/state/store"},
		"client":      {"github.com/dgraph-io/badger", "github.com/cometbft/cometbft/node", module + "internal/validator/node", module + "abci"},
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

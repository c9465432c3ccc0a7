package tests

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/client"
)

// The names in a fixture's policy, which the chain must never learn.
const (
	unit   = "zanzibar-launch-slot"
	budget = "quokka-token-budget"
	action = "POST /v1/xylophone-deploy"
)

// A fixture is a home with keys, and a published policy in which every agent
// may take one unit and draw on a budget of 100000.
type fixture struct {
	home, policy string
}

func uniquePolicy() string { return "ops-" + strings.ToLower(rand.Text()[:10]) }

func newFixture(t *testing.T, home string, agents ...string) fixture {
	t.Helper()
	f := fixture{home, uniquePolicy()}
	text := "policy: " + f.policy + "\nagents:\n"
	for _, name := range agents {
		text += "  " + name + ": " + expect(t, 0, home, "key", "new", name).stdout
	}
	allow := fmt.Sprintf("allow: [{agents: [%s], action: %s}]", strings.Join(agents, ", "), action)
	text += fmt.Sprintf("resources:\n  %s: {%s}\n  %s: {capacity: 100000, %[2]s}\n", unit, allow, budget)
	check(t, os.WriteFile(filepath.Join(home, "ops.yaml"), []byte(text), 0o600))
	expect(t, 0, home, "key", "new", "owner")
	expect(t, 0, home, "policy", "publish", "ops.yaml", "--key", "owner")
	return f
}

// grant returns the path of a new grant.
func (f fixture) grant(t *testing.T, agent, resource string) string {
	t.Helper()
	path := filepath.Join(f.home, agent+"."+resource+".grant")
	expect(t, 0, f.home, "policy", "grant", "ops.yaml", "--agent", agent, "--resource", resource, "--out", path)
	return path
}

// do runs a command that prints a result.
func (f fixture) do(t *testing.T, code int, args ...string) client.Result {
	t.Helper()
	return decode[client.Result](t, expect(t, code, f.home, append(args, "--json")...).stdout)
}

func (f fixture) status(t *testing.T, grant string) client.Status {
	t.Helper()
	return decode[client.Status](t, expect(t, 0, f.home, "status", grant, "--json").stdout)
}

// signed is what --sign-only prints.
type signed struct {
	ID client.ID `json:"tx"`
	Tx []byte    `json:"tx_base64"`
}

func (f fixture) signReserve(t *testing.T, agent, grant string) signed {
	t.Helper()
	return decode[signed](t, expect(t, 0, f.home, "reserve", grant, "--key", agent, "--sign-only", "--json").stdout)
}

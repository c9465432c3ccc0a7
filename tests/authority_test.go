package tests

import (
	"context"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/client"
)

var readyAt = regexp.MustCompile(`(?m)^ready: .* at (http\S+)$`)

// listening starts a command that serves HTTP, and returns its URL.
func (f fixture) listening(t *testing.T, args ...string) (*process, string) {
	t.Helper()
	p, err := launch(command(context.Background(), f.home, append(args, "--listen", "127.0.0.1:0")...))
	check(t, err)
	check(t, p.awaitReady())
	t.Cleanup(func() { check(t, p.stop()) })
	return p, readyAt.FindStringSubmatch(p.printed())[1]
}

func TestAuthorityRenewsGrantFiles(t *testing.T) {
	t.Parallel()
	f := newFixture(t, sharedNetwork(t).newHome(t), "alice", "bob")
	authority, url := f.listening(t, "authority", "ops.yaml", "--key", "owner")
	fetch := func(code int, agent, resource string) output {
		return expect(t, code, f.home, "grant", "--authority", url, "--policy", f.policy, "--resource", resource, "--key", agent, "--out", agent+".grant")
	}
	fetch(0, "alice", budget)
	fetch(0, "bob", budget)

	old := readFile(t, f.home, "ops.yaml")
	check(t, os.WriteFile(filepath.Join(f.home, "old.yaml"), old, 0o600))
	check(t, os.WriteFile(filepath.Join(f.home, "ops.yaml"), []byte(strings.ReplaceAll(string(old), "alice, bob", "alice")), 0o600))
	eventually(t, "the edit is published", func() bool { return strings.Contains(authority.printed(), "epoch=2") })

	for agent, want := range map[string]struct {
		code    int
		outcome string
		epoch   uint64
	}{"alice": {0, "reserved", 2}, "bob": {3, "stale_witness", 1}} {
		result := f.do(t, want.code, "reserve", agent+".grant", "--key", agent)
		g, err := client.ReadGrant(filepath.Join(f.home, agent+".grant"))
		if check(t, err); result.Outcome.String() != want.outcome || g.Epoch != want.epoch || g.Authority != url {
			t.Errorf("%s gets %s, and a grant file of epoch %d from %q", agent, result.Outcome, g.Epoch, g.Authority)
		}
	}
	if revoked, unknown := fetch(3, "bob", budget), fetch(3, "bob", "nothing"); revoked != unknown {
		t.Errorf("the denials differ:\n%s\n%s", revoked, unknown)
	}
	if out := expect(t, 2, f.home, "authority", "old.yaml", "--key", "owner", "--listen", "127.0.0.1:0"); !strings.Contains(out.stderr, "as it was at epoch 1") {
		t.Errorf("starting on the old file: %s", out)
	}
	expect(t, 3, f.home, "authority", "ops.yaml", "--key", "alice", "--listen", "127.0.0.1:0")
}

package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAnOwnerIsToldWhatAPolicyOrGrantWillNotDo(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice", "bob")
	check(t, os.WriteFile(filepath.Join(g.home, "ops.yaml"), fmt.Appendf(nil, `policy: %s
witness: certificate
agents:
  alice: {key: "%x", attributes: {team: staff}}
  bob: {key: "%x", attributes: {team: outside%cstaff}}
resources:
  jobs: {capacity: 100, allow: [{agents: [alice, bob], action: POST /jobs/*/run}]}
rules: |
  forbid(principal, action, resource) when { principal.team == "outside staff" };
`, g.policy, g.public("alice"), g.public("bob"), '\u00a0'), 0o600))
	out := expect(t, 0, g.home, "policy", "publish", "ops.yaml", "--key", "owner", "--json")
	for _, text := range []string{out.stdout, out.stderr} {
		wantText(t, text, "ops.yaml:5:", "U+00A0", "ops.yaml:7:", "will match no request")
	}
	grant := func(code int, args ...string) string {
		t.Helper()
		return expect(t, code, g.home, append([]string{"policy", "grant", "ops.yaml", "--resource", "jobs", "--agent"}, args...)...).stderr
	}
	wantText(t, grant(3, "bob"), "rule 1 forbids it")
	wantText(t, grant(0, "alice"), "have taken 16", "--ceiling 100")
	wantText(t, grant(0, "alice", "--amount", "101"), "does not fit")
	for _, args := range [][]string{{"alice", "--ceiling", "50"}, {"alice", "--authority", "http://127.0.0.1:1"}} {
		if text := grant(0, args...); strings.Contains(text, "--ceiling") {
			t.Errorf("%q gives %q", args, text)
		}
	}

	// The authority lists only what the rules allow.
	authority := g.serve(t, nil, "authority", "ops.yaml", "--key", "owner").url
	for agent, want := range map[string]int{"alice": 1, "bob": 0, "heir": 0} {
		if list, more, err := g.chain.Permissions(t.Context(), g.keys[agent], authority, g.policy); len(list) != want || more || err != nil {
			t.Errorf("%s may do %+v, %t, %v", agent, list, more, err)
		}
	}
}

package issuer

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/witness"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func agent(seed byte) ed25519.PublicKey {
	return ed25519.PublicKey(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))[ed25519.SeedSize:])
}

var alice, bob = agent(1), agent(2)

// file returns the sample policy, with pairs of old and new text replaced.
func file(t *testing.T, edits ...string) *policyfile.File {
	t.Helper()
	f, err := policyfile.Parse("ops.yaml", []byte(strings.NewReplacer(edits...).Replace(fmt.Sprintf(`policy: ops
agents: {alice: "%x", bob: "%x"}
resources:
  unit: {allow: [{agents: [alice, bob], action: deploy}]}
  tokens: {capacity: 10, hold: 30s, allow: [{agents: [alice], action: chat}, {agents: [alice], action: embed}]}
`, alice, bob))))
	check(t, err)
	return f
}

func compile(t *testing.T, chain string, f *policyfile.File, secret Secret, epoch uint64) *Policy {
	t.Helper()
	key, err := witness.NewKey(schemes[f.Witness], func(string) {})
	check(t, err)
	return Compile(chain, f, secret, key, epoch)
}

func unitGrant(t *testing.T, p *Policy, agent ed25519.PublicKey) *client.Grant {
	t.Helper()
	g, err := p.Grant(agent, "unit", "")
	check(t, err)
	return g
}

func TestIDsOutliveEpochsAndCommitmentsDoNot(t *testing.T) {
	base := compile(t, "chain", file(t), Secret{1}, 1)
	was := unitGrant(t, base, alice)
	if again := unitGrant(t, compile(t, "chain", file(t), Secret{1}, 1), alice); !bytes.Equal(again.Encode(), was.Encode()) {
		t.Error("the same inputs give another grant")
	}
	for name, c := range map[string]struct {
		policy  *Policy
		sameIDs bool
	}{
		"epoch":    {compile(t, "chain", file(t), Secret{1}, 2), true},
		"capacity": {compile(t, "chain", file(t, "capacity: 10", "capacity: 11"), Secret{1}, 1), true},
		"hold":     {compile(t, "chain", file(t, "30s", "31s"), Secret{1}, 1), true},
		"agents":   {compile(t, "chain", file(t, "[alice, bob]", "[alice]"), Secret{1}, 1), true},
		"secret":   {compile(t, "chain", file(t), Secret{2}, 1), false},
		"chain":    {compile(t, "other", file(t), Secret{1}, 1), false},
		"name":     {compile(t, "chain", file(t, "policy: ops", "policy: dev"), Secret{1}, 1), false},
	} {
		g := unitGrant(t, c.policy, alice)
		if (g.ResourceID() == was.ResourceID()) != c.sameIDs || (g.ActionID() == was.ActionID()) != c.sameIDs {
			t.Errorf("another %s: want the same ids to be %t", name, c.sameIDs)
		}
		if bytes.Equal(c.policy.epoch.Commitment, base.epoch.Commitment) {
			t.Errorf("another %s gives the same commitment", name)
		}
	}
	if rival := unitGrant(t, base, bob); rival.ResourceID() != was.ResourceID() || rival.ActionID() == was.ActionID() {
		t.Error("rivals must share the resource's id, and not the action's")
	}
}

func TestGrantOnlyWhatIsAllowed(t *testing.T) {
	p := compile(t, "chain", file(t), Secret{1}, 1)
	if g, err := p.Grant(alice, "tokens", "embed"); err != nil || g.Action != "embed" || g.Ceiling != 10 || g.HoldMs != 30000 {
		t.Errorf("got %+v, %v", g, err)
	}
	if _, err := p.Grant(alice, "tokens", ""); err == nil || !strings.Contains(err.Error(), `"chat" on "tokens" and "embed"`) {
		t.Errorf("with two actions: %v", err)
	}
	if _, err := p.Grant(alice, "tokens", "deploy"); !errors.Is(err, ErrDenied) {
		t.Errorf("another action: %v", err)
	}
	if _, err := p.Grant(bob, "tokens", "chat"); !errors.Is(err, ErrDenied) {
		t.Errorf("another agent: %v", err)
	}
}

func TestOnlyTheRegisteredSecretServes(t *testing.T) {
	chain, err := client.New(client.Config{ChainID: "chain", Trust: []string{client.ID{1}.String()}, Nodes: []string{"unused.invalid"}})
	check(t, err)
	owner, stranger := Owner{Home: t.TempDir(), Client: chain}, Owner{Home: t.TempDir(), Client: chain}
	first, err := owner.next(file(t), nil, false)
	check(t, err)
	registered := first.Epoch(alice)
	// A registration that is tried again must not make a second secret.
	if again, err := owner.next(file(t), nil, false); err != nil || !bytes.Equal(again.Epoch(alice).Commitment, registered.Commitment) {
		t.Fatalf("the second try differs: %v", err)
	}
	_, err = owner.next(file(t), registered, false)
	check(t, err)

	refused := func(what string) {
		if _, err := stranger.next(file(t), registered, false); !errors.Is(err, ErrSecret) {
			t.Errorf("a %s secret: %v", what, err)
		}
	}
	path := secretPath(stranger.Home, "ops")
	refused("missing")
	if _, err := os.Stat(path); err == nil {
		t.Error("a secret was made for a registered policy")
	}
	_, err = ensureSecret(stranger.Home, "ops")
	check(t, err)
	refused("wrong")
	check(t, os.WriteFile(path, []byte("{"), 0o600))
	refused("damaged")
}

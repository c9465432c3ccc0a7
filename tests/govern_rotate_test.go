package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/keyring"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestRotationRefusesTheOldOwnerAndOldCertificates(t *testing.T) {
	t.Parallel()
	n := sharedNetwork(t)
	old := newFixture(t, n.newHome(t), "alice")
	rotate := func(code int, f fixture, flags ...string) output {
		return expect(t, code, f.home, append([]string{"policy", "rotate", "ops.yaml", "--key", "owner"}, flags...)...)
	}
	mentions(t, rotate(2, old).stderr, "nothing to rotate")
	mentions(t, rotate(2, old, "--authority-key").stderr, "no authority key")
	check(t, os.WriteFile(filepath.Join(old.home, "ops.yaml"), append(readFile(t, old.home, "ops.yaml"), "witness: certificate\n"...), 0o600))
	expect(t, 0, old.home, "policy", "publish", "ops.yaml", "--key", "owner")
	held, stale := old.grant(t, "alice", unit), old.grant(t, "alice", budget)
	old.do(t, 0, "reserve", held, "--key", "alice")

	heir := fixture{n.newHome(t), old.policy}
	heirKey := strings.TrimSpace(expect(t, 0, heir.home, "key", "new", "owner").stdout)
	handed := decode[struct {
		Files []string `json:"hand_over"`
	}](t, rotate(0, old, "--new-owner", heirKey, "--json").stdout)
	check(t, os.WriteFile(filepath.Join(heir.home, "ops.yaml"), readFile(t, old.home, handed.Files[0]), 0o600))
	mentions(t, rotate(2, heir, "--authority-key").stderr, "no usable policy secret")
	check(t, os.Mkdir(filepath.Join(heir.home, "policies"), 0o700))
	for _, path := range handed.Files[1:] {
		check(t, os.WriteFile(filepath.Join(heir.home, "policies", filepath.Base(path)), readFile(t, path), 0o600))
	}
	old.do(t, 0, "reserve", heir.grant(t, "alice", budget), "--key", "alice")
	rotate(0, heir, "--authority-key")

	mentions(t, rotate(3, old, "--authority-key").stderr, "is owned by the key "+heirKey)
	expect(t, 2, old.home, "policy", "grant", "ops.yaml", "--agent", "alice", "--resource", budget)
	chain, err := client.New(n.config)
	check(t, err)
	defer chain.Close()
	epoch, _, err := chain.Epoch(t.Context(), old.policy)
	check(t, err)
	key, err := keyring.Load(old.home, "owner")
	check(t, err)
	current := epoch.Number
	epoch.Number, epoch.Owner = current+1, key[32:]
	takeBack, err := authz.Sign(chain.ChainID(), &pb.Command{Nonce: make([]byte, authz.NonceSize), Kind: &pb.Command_Publish{Publish: epoch}}, key)
	check(t, err)
	if r, err := chain.Submit(t.Context(), takeBack.Tx); err != nil || !r.Proven || r.Outcome != authz.Unauthorized {
		t.Fatalf("the old owner publishes: %+v, %v", r, err)
	}

	relabelled := filepath.Join(old.home, "relabelled.grant")
	check(t, os.WriteFile(relabelled, []byte(strings.Replace(string(readFile(t, stale)), `"epoch": 2`, fmt.Sprint(`"epoch": `, current), 1)), 0o600))
	for grant, want := range map[string]authz.Outcome{stale: authz.StaleWitness, relabelled: authz.BadWitness} {
		if r := old.do(t, 3, "reserve", grant, "--key", "alice"); r.Outcome != want || !r.Proven {
			t.Errorf("%s: got %+v, want %s", grant, r, want)
		}
	}
	old.do(t, 0, "use", held, "--key", "alice")
	old.do(t, 0, "reserve", heir.grant(t, "alice", budget), "--key", "alice")
}

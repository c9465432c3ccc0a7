package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
)

func aRestoredValidatorSignsNothingTwice(t *testing.T) {
	c := newCluster(t, "FAIRBIND_CONSENSUS_CREATE_EMPTY_BLOCKS_INTERVAL=100ms")
	c.start(everyNode...)
	m := openMarket(c)
	home, backup := c.Settings[0].RootDir, t.TempDir()
	signedAt := func() int64 {
		return decode[struct {
			Height int64 `json:"height,string"`
		}](t, string(readFile(t, c.Settings[0].PrivValidatorStateFile()))).Height
	}
	check(t, os.WriteFile(filepath.Join(home, "client.toml"), c.Client.Encode(), 0o644))
	mentions(t, expect(t, 1, home, "validator", "fence").stderr, "if the node is running, stop it")
	c.stop(0)
	check(t, os.CopyFS(backup, os.DirFS(home)))
	backedUp := signedAt()
	c.start(0)
	firsts, _ := m.rivals(1)
	m.admit(firsts, allBut(0)...)
	since := m.decided(firsts, authz.Reserved)[0]
	c.awaitProposal(0)

	// The disk is lost while the chain stands still at a height that the node has
	// voted on, which is when it would vote a second time.
	c.partition()
	eventually(t, "node 0 votes on a block that cannot commit", func() bool { return signedAt() > c.height(0) })
	c.kill(0)
	last := signedAt()
	check(t, os.RemoveAll(home))
	check(t, os.CopyFS(home, os.DirFS(backup)))
	few := c.Client
	few.Nodes = few.Nodes[:3]
	check(t, os.WriteFile(filepath.Join(home, "client.toml"), few.Encode(), 0o644))
	mentions(t, expect(t, 1, home, "validator", "fence").stderr, "only 2 of the 3 nodes")
	if signedAt() != backedUp || backedUp >= last {
		t.Fatalf("the backup signed at %d and now says %d; the lost node signed at %d", backedUp, signedAt(), last)
	}
	check(t, os.WriteFile(filepath.Join(home, "client.toml"), c.Client.Encode(), 0o644))
	fence := decode[struct {
		First int64 `json:"first_height"`
	}](t, expect(t, 0, home, "validator", "fence", "--json").stdout).First
	if fence <= last || signedAt() != fence {
		t.Fatalf("the node signed at %d, the fence is at %d, and its signing state at %d", last, fence, signedAt())
	}

	c.start(0)
	c.heal()
	c.reach(fence, 0)
	c.awaitProposal(0)
	c.agree()
	for height := last + 1; height <= c.height(1); height++ {
		block := c.block(1, height)
		for _, vote := range block.LastCommit.Signatures {
			if height-1 > last && height-1 < fence && vote.BlockIDFlag != cmttypes.BlockIDFlagAbsent && c.is(0, vote.ValidatorAddress) {
				t.Errorf("the node signed at %d, below its fence at %d", height-1, fence)
			}
		}
		if len(block.Evidence.Evidence) > 0 {
			t.Errorf("block %d has evidence: %s", height, fmt.Sprint(block.Evidence.Evidence))
		}
	}
	if r := c.clientOf(0).Lookup(t.Context(), since.Tx); !r.Proven || r.Outcome != authz.Reserved {
		t.Errorf("of a reserve since the backup, the restored node says %+v", r)
	}
}

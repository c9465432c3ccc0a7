package engine_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// paced proposes no block above a limit.
type paced struct {
	node.App
	limit *atomic.Int64
}

func (p paced) PrepareProposal(ctx context.Context, req *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	for req.Height > p.limit.Load() {
		time.Sleep(time.Millisecond)
	}
	return p.App.PrepareProposal(ctx, req)
}

// tableBytes is the size of a LevelDB's records on disk.
func tableBytes(t *testing.T, dir string) (size int64) {
	files, err := os.ReadDir(dir)
	must(t, err)
	for _, file := range files {
		if info, err := file.Info(); err == nil && (strings.HasSuffix(file.Name(), ".ldb") || strings.HasSuffix(file.Name(), ".log")) {
			size += info.Size()
		}
	}
	return size
}

func TestThePrunedEnginesFilesStopGrowing(t *testing.T) {
	t.Parallel()
	const retained, lap, laps, commands = 10, 100, 4, 4
	s := prepare(t, 1, nil).Settings[0]
	s.App.SnapshotInterval, s.LogLevel, s.Consensus.CreateEmptyBlocks, s.Consensus.CreateEmptyBlocksInterval = 0, "prune:info,*:error", true, 0
	s.App.AgentLimit = 4 * commands * config.UpdatePlaces
	var limit atomic.Int64
	var n *member
	restart := func() {
		n = start(t, node.Options{Settings: s, Build: wrapped(func(a node.App) node.App { return paced{a, &limit} })})
		t.Cleanup(func() { limit.Store(1 << 62) })
	}
	// Consensus cannot stop while it waits, and RPC closes before it does.
	stop := func() {
		stopped := make(chan error)
		go func() { stopped <- n.Stop() }()
		eventually(t, "the node is stopping", func() bool {
			_, err := n.rpc.Status(t.Context())
			return err != nil
		})
		limit.Add(5)
		must(t, <-stopped)
	}
	// run has the chain decide some commands and go on to a height. It returns the last of them.
	run := func(height int64) (id []byte) {
		for i := range commands {
			command := abcitest.NewPolicy(fmt.Sprintf("p%d-%d", height, i), abcitest.OneShot("r", "alice")...).Publish()
			if answer, err := n.rpc.Broadcast(t.Context(), command.Tx); err != nil || answer.Code != 0 {
				t.Fatal(answer, err)
			}
			id = command.ID
		}
		limit.Store(height)
		n.reach(height)
		return id
	}
	indexed := func(id []byte) bool {
		return strings.Contains(exchange(t, n.url, "GET", fmt.Sprintf("/tx?hash=0x%X", id), "", nil), "tx_result")
	}

	// The chain has a past when pruning is turned on.
	limit.Store(2)
	restart()
	n.reach(2)
	old := run(lap / 2)
	eventually(t, "a command is indexed", func() bool { return indexed(old) })
	stop()
	wal := s.Consensus.WalFile()
	must(t, os.Rename(wal, wal+".003"))
	for _, number := range []string{".000", ".001", ".002"} {
		must(t, os.WriteFile(wal+number, nil, 0o600))
	}
	s.App.RetainBlocks = retained
	restart()

	level := map[string]int64{}
	for height := int64(lap); height <= laps*lap; height += lap {
		run(height)
		swept := regexp.MustCompile(fmt.Sprintf(`removed what pruning left.*below=%d\b`, height-retained-1))
		eventually(t, fmt.Sprint("the sweep at ", height), func() bool { return swept.MatchString(n.logged()) })
		for _, db := range []string{"blockstore", "state", "tx_index"} {
			dir := filepath.Join(s.DBDir(), db+".db")
			if height == lap {
				level[db] = tableBytes(t, dir)
			}
			// LevelDB removes files in the background.
			eventually(t, db+" is as small as after the first sweep", func() bool { return tableBytes(t, dir) <= level[db]*11/10 })
		}
	}
	if files, _ := filepath.Glob(wal + ".*"); len(files) != 2 || indexed(old) {
		t.Errorf("the WAL's old files are %v, and a pruned command is indexed: %t", files, indexed(old))
	}

	// What is left serves a restart, the index and proofs.
	stop()
	restart()
	n.reach(laps*lap + 5)
	recent := run(laps*lap + 12)
	eventually(t, "a new command is indexed", func() bool { return indexed(recent) })
	_, err := n.rpc.SignedHeader(t.Context(), laps*lap+11)
	must(t, err)
	if strings.Contains(n.logged(), "failed to prune") {
		t.Error("CometBFT misses a record that it prunes by")
	}
}

func TestALongPastIsPrunedALittleAtATime(t *testing.T) {
	t.Parallel()
	const past = 250
	s := prepare(t, 1, nil).Settings[0]
	s.App.SnapshotInterval, s.Consensus.CreateEmptyBlocks, s.Consensus.CreateEmptyBlocksInterval = 0, true, 0
	n := start(t, node.Options{Settings: s})
	n.reach(past)
	must(t, n.Stop())

	s.App.RetainBlocks = 10
	s.LogLevel = "state:debug,*:error"
	n = start(t, node.Options{Settings: s})
	eventually(t, "the past is pruned", func() bool {
		status, err := n.rpc.Status(t.Context())
		return err == nil && status.Earliest >= past-10
	})
	if first := regexp.MustCompile(`pruned blocks.* pruned=(\d+)`).FindStringSubmatch(n.logged()); first == nil || first[1] != "200" {
		t.Errorf("the first commit logs %q", first)
	}
}

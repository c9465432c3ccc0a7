//go:build released

package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
)

func TestReleasedNodesGetPastOldEvidenceAndArePruned(t *testing.T) {
	t.Parallel()
	c := foundByRelease(t, "FAIRBIND_APP_SNAPSHOT_INTERVAL=1s", "FAIRBIND_CONSENSUS_CREATE_EMPTY_BLOCKS_INTERVAL=60ms", "FAIRBIND_CONSENSUS_TIMEOUT_PROPOSE=2s")
	c.start(everyNode...)
	c.reach(30, everyNode...)
	synced := &follower{t: t}
	synced.home, _, synced.url = released.newNodeHome(t, "synced")
	check(t, os.WriteFile(filepath.Join(synced.home, "client.toml"), c.Client.Encode(), 0o644))
	expect(t, 0, synced.home, "validator", "sync")
	p, err := launch(command(t.Context(), synced.home, "start"))
	check(t, err)
	check(t, p.awaitReady())
	c.caughtUp(synced.url, c.height(0))

	// The release stops at the evidence, and this build takes its home past it.
	c.signTwice(3)
	p.awaitPrinted(t, "don't have header #3")
	_ = p.stop() // it may have failed by itself
	current.install(t, synced.home)
	synced.start()
	c.caughtUp(synced.url, c.height(0)+3)

	// Pruning removes what the release stored, and the node then stays as small.
	blocks := filepath.Join(c.Settings[pruner].DBDir(), "blockstore.db")
	c.reach(150, pruner)
	c.env[pruner] = append(c.env[pruner], "FAIRBIND_APP_SNAPSHOT_INTERVAL=0s", "FAIRBIND_APP_RETAIN_BLOCKS=10", "FAIRBIND_LOG_LEVEL=app:info,prune:info,*:error")
	stored := recordBytes(t, blocks)
	c.restartAs(current, pruner)
	for range 2 {
		sweeps := strings.Count(c.procs[pruner].printed(), "removed what pruning left")
		eventually(t, "a sweep leaves less than the release had stored", func() bool {
			return strings.Count(c.procs[pruner].printed(), "removed what pruning left") > sweeps && recordBytes(t, blocks) < stored
		})
	}
	c.signTwice(4)
	c.accuses(c.Settings[pruner].App.StatusAddress, 4)
	c.awaitProposal(pruner)
}

// recordBytes is the size of a LevelDB's records on disk.
func recordBytes(t *testing.T, dir string) (size int64) {
	files, err := os.ReadDir(dir)
	check(t, err)
	for _, file := range files {
		if info, err := file.Info(); err == nil && (filepath.Ext(file.Name()) == ".ldb" || filepath.Ext(file.Name()) == ".log") {
			size += info.Size()
		}
	}
	return size
}

func TestReleasedSettingsLetASubscriberHearABusyBlock(t *testing.T) {
	t.Parallel()
	// The release cancels a subscriber that is 200 events behind.
	const agents, each = 16, 40
	c := foundChainByRelease(t, abcitest.ChainID, config.MaxPlaces)
	c.start(everyNode...)
	c.reach(2, everyNode...)
	c.restartAs(current, 0)

	socket, res, err := websocket.DefaultDialer.DialContext(t.Context(), "ws"+strings.TrimPrefix(c.Client.Nodes[0], "http")+"/websocket", nil)
	check(t, err)
	check(t, res.Body.Close())
	defer func() { check(t, socket.Close()) }()
	hear := func() map[string][]string {
		var notice struct {
			Result struct{ Events map[string][]string }
			Error  *struct{ Data string }
		}
		check(t, socket.SetReadDeadline(time.Now().Add(patience)))
		if check(t, socket.ReadJSON(&notice)); notice.Error != nil {
			t.Fatal(notice.Error.Data)
		}
		return notice.Result.Events
	}
	check(t, socket.WriteMessage(websocket.TextMessage, []byte(`{"jsonrpc":"2.0","id":1,"method":"subscribe","params":{"query":"tm.event='Tx' AND fairbind.outcome EXISTS"}}`)))
	hear()
	send := func(tx []byte) {
		if answer, err := c.nodes[0].Broadcast(t.Context(), tx); err != nil || answer.Code != 0 {
			t.Fatal(answer, err)
		}
	}
	var permissions []abcitest.Permission
	for a := range agents {
		permissions = append(permissions, abcitest.OneShot(fmt.Sprint("r", a), fmt.Sprint("a", a))...)
	}
	p := abcitest.NewPolicy("p", permissions...)
	send(p.Publish().Tx)
	hear()

	// Commands gather while the chain lacks a quorum.
	c.stop(2)
	c.stop(3)
	for i := range agents * each {
		send(p.Reserve(fmt.Sprint("a", i%agents), fmt.Sprint("r", i%agents)).Tx)
	}
	c.start(2, 3)
	inBlock, most := map[string]int{}, 0
	for range agents * each {
		height := hear()["tx.height"][0]
		inBlock[height]++
		most = max(most, inBlock[height])
	}
	if most < agents*each/2 {
		t.Errorf("no block was busy: %v", inBlock)
	}
}

//go:build released

package tests

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/govern"
)

func TestReleasedChainIsUpgradedUnderLoad(t *testing.T) {
	t.Parallel()
	c := foundByOlderProtocol(t)
	c.start(everyNode...)
	m := openMarket(c.cluster)
	// What the release has reserved, granted and signed must outlast the switch.
	old := newFixture(t, released.install(t, c.userHome()), "alice")
	grant := old.grant(t, "alice", unit)
	before := old.wants(t, authz.Reserved, "reserve", grant, "--key", "alice")
	old.wants(t, authz.Reserved, "status", before.Tx.String(), "--receipt", "before.receipt")

	// The admins also list a node that is no validator, and stays on the release.
	watcherHome, _, watcherURL := released.newNodeHome(t, "watcher")
	expect(t, 0, watcherHome, "join", c.home)
	watching, err := launch(command(t.Context(), watcherHome, "start"))
	check(t, err)
	check(t, watching.awaitReady())
	listNodes := func(urls ...string) {
		config := c.Client
		config.Nodes = urls
		check(t, os.WriteFile(filepath.Join(c.home, "client.toml"), config.Encode(), 0o644))
	}
	listNodes(append([]string{watcherURL}, c.Client.Nodes...)...)

	w := newWorkload(m, faultSeed(t))
	var upgrade client.Result
	w.during(func() {
		w.progress(20)
		c.restartAs(current, everyNode...)
		w.progress(20)
		current.install(t, c.home)
		var out output
		if upgrade, out = c.change("upgrade"); upgrade.Outcome != authz.Governed {
			t.Fatal(out)
		}
		c.wantStragglers(out)
		mentions(t, out.stderr, "warning: "+watcherURL+" supports only protocol 1")
		w.progress(40)
	})
	w.verify()
	mentions(t, failure(t, watching), "breaks the rules")
	listNodes(c.Client.Nodes...)
	c.wantSwitch(upgrade.Height + 1)
	old.wants(t, authz.Governed, "status", upgrade.Tx.String())

	// The chain outlives its first admins, and takes a validator with a name.
	heirs := []string{newKey(t, c.home, "heir0"), newKey(t, c.home, "heir1")}
	c.change("admins", heirs[0], heirs[1], "--threshold", "1")
	_, card, _ := current.newNodeHome(t, "fifth")
	admin := fixture{home: c.home}
	admin.wants(t, authz.Governed, "validator", "add", card, "--power", "1", "--key", "heir0")
	for _, b := range []build{released, current} {
		b.install(t, c.home)
		mentions(t, expect(t, 0, c.home, "validator", "list").stdout, "validators: 5", "admins: 1 of 2", heirs[0], heirs[1])
		mentions(t, expect(t, 3, c.home, "validator", "registrars", "--nobody", "--key", "admin0", "--key", "admin1").stderr, "is not an admin key")
		administer(t, c.home, "heir1")
	}
	mentions(t, expect(t, 0, c.home, "validator", "list").stdout, "fifth")
	released.install(t, c.home)
	admin.wants(t, authz.Governed, "validator", "remove", card, "--key", "heir0")

	after := old.wants(t, authz.Used, "use", grant, "--key", "alice", "--receipt", "after.receipt")
	bothBuildsTrade(t, &network{config: c.Client})
	for _, b := range []build{released, current} {
		mentions(t, expect(t, 0, b.install(t, old.home), "verify", "before.receipt").stdout, "valid", "reserved")
		mentions(t, expect(t, 0, old.home, "verify", "after.receipt").stdout, "valid", "used")
	}
	for _, r := range []client.Result{before, upgrade, after} {
		mentions(t, expect(t, 0, old.home, "explain", r.Tx.String()).stdout, r.Outcome.String()+":")
	}
	c.audited()

	// An operator who goes back to the release must not run the chain under the old rules.
	c.stop(0)
	released.install(t, c.Settings[0].RootDir)
	c.spawn(0, c.production(0))
	mentions(t, c.fails(0), "the store has format", "upgrade fairbind")
	current.install(t, c.Settings[0].RootDir)
	c.start(0)
	c.agree()
}

func TestReleasedValidatorStopsAtAnUpgrade(t *testing.T) {
	t.Parallel()
	const straggler = 3
	c := foundByOlderProtocol(t, "FAIRBIND_APP_SNAPSHOT_INTERVAL=1s", "FAIRBIND_CONSENSUS_SKIP_TIMEOUT_COMMIT=false", "FAIRBIND_CONSENSUS_TIMEOUT_COMMIT=80ms")
	for _, home := range []string{c.home, c.Settings[0].RootDir, c.Settings[1].RootDir} {
		current.install(t, home)
	}
	c.start(everyNode...)
	m := openMarket(c.cluster)
	c.wantStragglers(expect(t, 3, c.home, "validator", "upgrade", "--key", "admin0", "--key", "admin1"), 2, straggler)
	if now := c.roster(); now.Sequence != 0 || now.Protocol != 1 || now.Upgrade != nil {
		t.Fatalf("after a refusal the chain is at %+v", now)
	}

	c.restartAs(current, 2)
	m.keepBusy()
	early := c.joinBusy(c.height(0))
	check(t, early.stop())
	upgrade, out := c.change("upgrade")
	c.wantStragglers(out, straggler)

	// It stops at the block that publishes the upgrade, and at each start after that.
	first := c.blamed(c.fails(straggler))
	c.spawn(straggler, c.production(straggler))
	if again := c.blamed(c.fails(straggler)); first > again || !slices.Contains(c.publishedIn(again), upgrade.Tx) {
		t.Fatalf("it stops at blocks %d and %d, and the upgrade executed at %d", first, again, upgrade.Height)
	}

	since := upgrade.Height + 1
	waited := m.waitedAcross(since)
	late := c.joinBusy(since)
	current.install(t, c.Settings[straggler].RootDir)
	c.start(straggler)
	early.start()
	c.awaitProposal(straggler)
	c.agree()
	c.wantSwitch(since)
	top := c.height(0)
	for _, url := range []string{c.Client.Nodes[straggler], early.url, late.url} {
		c.wantFollower(url, top, waited)
	}
	mentions(t, expect(t, 0, c.home, "explain", waited.Tx.String()).stdout, "published")
	c.audited()
}

// foundByOlderProtocol skips the test for a release that has nothing to upgrade.
func foundByOlderProtocol(t *testing.T, env ...string) *council {
	t.Helper()
	version := decode[struct{ Protocol int }](t, expect(t, 0, released.install(t, t.TempDir()), "version", "--json").stdout)
	if version.Protocol == authz.NewestProtocol {
		t.Skip("the release has the newest protocol")
	}
	return foundByRelease(t, env...)
}

func (c *council) roster() govern.Roster {
	c.t.Helper()
	return decode[govern.Roster](c.t, expect(c.t, 0, c.home, "validator", "list", "--json").stdout)
}

// wantSwitch wants the newest protocol from a block on, by the facts and by every node's headers.
func (c *council) wantSwitch(since int64) {
	c.t.Helper()
	if now := c.roster(); now.Protocol != authz.NewestProtocol || now.ProtocolSince != since {
		c.t.Fatalf("want a switch at block %d, got %+v", since, now)
	}
	for i := range everyNode {
		if last, first := c.block(i, since-1).Version.App, c.block(i, since).Version.App; last >= first || first != authz.NewestProtocol {
			c.t.Fatalf("at block %d the headers of node %d go from protocol %d to %d", since, i, last, first)
		}
	}
}

// wantStragglers wants these validators named, and no others.
func (c *council) wantStragglers(out output, nodes ...int) {
	c.t.Helper()
	var named []int
	for i := range everyNode {
		if strings.Contains(out.stderr, fmt.Sprintf("%x", c.key(i))) {
			named = append(named, i)
		}
	}
	if fmt.Sprint(named) != fmt.Sprint(nodes) {
		c.t.Fatalf("want the validators %v named, got %v in %s", nodes, named, out)
	}
}

// fails is failure for a validator.
func (c *cluster) fails(i int) string {
	c.t.Helper()
	said := failure(c.t, c.procs[i])
	c.procs[i] = nil
	return said
}

// failure waits until a node ends by itself with exit code 1, and returns its error.
func failure(t *testing.T, p *process) string {
	t.Helper()
	eventually(t, "the node stops", p.exited)
	_, said, found := strings.Cut("\n"+p.printed(), "\nerror: ")
	if p.cmd.ProcessState.ExitCode() != 1 || !found {
		t.Fatalf("the node ends with %s:\n%s", p.cmd.ProcessState, p.printed())
	}
	t.Log("the node says:", said)
	return said
}

var blamedBlock = regexp.MustCompile(`block (\d+), which breaks the rules`)

// blamed returns the block at which the first release says that it has stopped.
func (c *cluster) blamed(said string) int64 {
	c.t.Helper()
	at := blamedBlock.FindStringSubmatch(said)
	if at == nil {
		c.t.Fatal("it names no block: ", said)
	}
	return decode[int64](c.t, at[1])
}

// publishedIn returns the commands that a block puts on the waiting list.
func (c *cluster) publishedIn(height int64) (ids []client.ID) {
	c.t.Helper()
	envelope, _ := testnet.SplitBlock(c.block(0, height).Txs.ToSliceOfBytes())
	for _, tx := range envelope.GetPublished() {
		ids = append(ids, sha256.Sum256(tx))
	}
	return ids
}

// waitedAcross returns the verdict of a command that was published before a
// block, and executed in it or later.
func (m *market) waitedAcross(since int64) (r client.Result) {
	m.t.Helper()
	for height := since - 1; height > 0; height-- {
		for _, id := range m.publishedIn(height) {
			eventually(m.t, "a published command has a verdict", func() bool {
				r = m.agents.Lookup(m.t.Context(), id)
				return r.Proven
			})
			if r.Height >= since {
				return r
			}
		}
	}
	m.t.Fatalf("no command waited across block %d", since)
	return r
}

// A follower is a node of this build that is no validator.
type follower struct {
	*process
	t         *testing.T
	home, url string
}

func (f *follower) start() {
	f.t.Helper()
	p, err := launch(command(context.Background(), f.home, "start"))
	check(f.t, err)
	f.t.Cleanup(func() { check(f.t, p.stop()) })
	f.process = p
	check(f.t, p.awaitReady())
}

var restoredAt = regexp.MustCompile(`restored the snapshot.* height=(\d+).* waiting=[1-9]`)

// joinBusy has a new node restore a snapshot from above a height, with commands waiting.
func (c *council) joinBusy(above int64) *follower {
	c.t.Helper()
	// A block takes more than 80 ms, so a snapshot is made in any twenty.
	c.reach(above+20, 0, 1, 2)
	f := &follower{t: c.t}
	f.home, _, f.url = current.newNodeHome(c.t, "follower")
	check(c.t, os.WriteFile(filepath.Join(f.home, "client.toml"), c.Client.Encode(), 0o644))
	expect(c.t, 0, f.home, "validator", "sync")
	f.start()
	eventually(c.t, "the new node restores a snapshot", func() bool { return strings.Contains(f.printed(), "restored the snapshot") })
	if at := restoredAt.FindStringSubmatch(f.printed()); at == nil || decode[int64](c.t, at[1]) <= above {
		c.t.Fatalf("want a snapshot from above block %d with commands waiting, got\n%s", above, f.printed())
	}
	c.caughtUp(f.url, c.height(0))
	return f
}

func (c *council) caughtUp(url string, height int64) *rpc.Node {
	c.t.Helper()
	pool := rpc.NewHTTPClient()
	c.t.Cleanup(pool.CloseIdleConnections)
	n, err := rpc.NewNode(url, pool)
	check(c.t, err)
	eventually(c.t, fmt.Sprintf("%s reaches height %d", url, height), func() bool {
		s, err := n.Status(c.t.Context())
		return err == nil && !s.CatchingUp && s.Latest > height
	})
	return n
}

// wantFollower wants a node to have applied the chain's block, and to prove a verdict alone.
func (c *council) wantFollower(url string, height int64, verdict client.Result) {
	c.t.Helper()
	block, err := c.caughtUp(url, height).Block(c.t.Context(), height)
	if check(c.t, err); !bytes.Equal(block.Hash(), c.block(0, height).Hash()) {
		c.t.Fatalf("%s has another block %d", url, height)
	}
	if r := (fixture{home: c.home}).wants(c.t, verdict.Outcome, "status", verdict.Tx.String(), "--node", url); r.Height != verdict.Height {
		c.t.Fatalf("%s says %+v of %+v", url, r, verdict)
	}
}

// audited has this build replay the whole chain.
func (c *council) audited() {
	c.t.Helper()
	top := c.height(0)
	report := decode[struct{ Blocks, Violations int64 }](c.t, expect(c.t, 0, c.userHome(), "audit", "--json").stdout)
	if report.Blocks < top-1 || report.Violations != 0 {
		c.t.Fatalf("of a chain of %d blocks, the audit says %+v", top, report)
	}
}

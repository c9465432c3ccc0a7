package tests

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/node"
)

var everyNode = []int{0, 1, 2, 3}

func allBut(i int) []int { return slices.Delete(slices.Clone(everyNode), i, i+1) }

// rounds is how much of something a test does, without and with -short.
func rounds(full, short int) int {
	if testing.Short() {
		return short
	}
	return full
}

var faultyNodePath = sync.OnceValues(func() (string, error) {
	_, _ = os.ReadDir("faultynode") // only so that "go test" sees a change
	path := filepath.Join(scratch, "faultynode")
	build := exec.Command("go", "build", "-race=false", "-buildvcs=false", "-ldflags=-s -w", "-o", path, "./faultynode")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building faultynode: %w\n%s", err, out)
	}
	return path, nil
})

// A cluster is four validators, each a process of its own.
type cluster struct {
	*testnet.Layout
	*links
	t     *testing.T
	env   [4][]string
	procs [4]*process
	nodes [4]*rpc.Node
}

// newCluster starts no node. env holds settings for all of them.
func newCluster(t *testing.T, env ...string) *cluster {
	t.Helper()
	layout, err := testnet.Prepare(testnet.Options{Home: t.TempDir()})
	check(t, err)
	return clusterOf(t, layout, env...)
}

func clusterOf(t *testing.T, layout *testnet.Layout, env ...string) *cluster {
	t.Helper()
	c := &cluster{Layout: layout, links: newLinks(t), t: t}
	c.Client.Timeout = patience
	pool := rpc.NewHTTPClient()
	t.Cleanup(pool.CloseIdleConnections)
	for i := range everyNode {
		var peers []string
		for j, s := range c.Settings[:i] {
			id, err := node.EnsureKeys(s)
			check(t, err)
			peers = append(peers, string(id.NodeID)+"@"+c.proxy(t, [2]int{i, j}, strings.TrimPrefix(s.P2P.ListenAddress, "tcp://")))
		}
		c.env[i] = append([]string{
			"FAIRBIND_P2P_PERSISTENT_PEERS=" + strings.Join(peers, ","),
			"FAIRBIND_LOG_LEVEL=app:info,blocksync:info,*:error",
			// An absent proposer would cost three seconds on each of its turns.
			"FAIRBIND_CONSENSUS_TIMEOUT_PROPOSE=300ms",
		}, env...)
		var err error
		c.nodes[i], err = rpc.NewNode(c.Client.Nodes[i], pool)
		check(t, err)
	}
	t.Cleanup(c.finish)
	return c
}

// finish wants every node that should be running to stop cleanly.
func (c *cluster) finish() {
	var wg sync.WaitGroup
	for i, p := range c.procs {
		if p != nil {
			wg.Go(func() {
				if err := p.stop(); err != nil {
					c.t.Error(err)
				} else if log := p.printed(); c.t.Failed() {
					c.t.Logf("the log of node %d ends:\n%s", i, log[max(0, len(log)-2000):])
				}
			})
		}
	}
	wg.Wait()
}

func (c *cluster) production(i int) *exec.Cmd {
	home := c.Settings[i].RootDir
	cmd := command(context.Background(), home, "start", "--home", home)
	cmd.Env = append(cmd.Env, c.env[i]...)
	return cmd
}

func (c *cluster) faulty(i int, flags ...string) *exec.Cmd {
	path, err := faultyNodePath()
	check(c.t, err)
	cmd := c.production(i)
	cmd.Path, cmd.Args = path, append([]string{path, "-home", cmd.Dir}, flags...)
	return cmd
}

func (c *cluster) spawn(i int, cmd *exec.Cmd) {
	c.t.Helper()
	p, err := launch(cmd)
	check(c.t, err)
	c.procs[i] = p
}

// start runs the production binary on the given nodes.
func (c *cluster) start(nodes ...int) {
	c.t.Helper()
	for _, i := range nodes {
		c.spawn(i, c.production(i))
	}
	for _, i := range nodes {
		check(c.t, c.procs[i].awaitReady())
	}
}

// kill sends SIGKILL to all the given nodes before it waits for any.
func (c *cluster) kill(nodes ...int) {
	c.t.Helper()
	for _, i := range nodes {
		check(c.t, c.procs[i].cmd.Process.Kill())
	}
	for _, i := range nodes {
		<-c.procs[i].done
		c.procs[i] = nil
	}
}

// await waits until a node's status meets a condition, and returns its height.
func (c *cluster) await(i int, what string, condition func(rpc.Status) bool) int64 {
	c.t.Helper()
	var status rpc.Status
	eventually(c.t, fmt.Sprintf("node %d %s", i, what), func() bool {
		if c.procs[i].exited() {
			c.t.Fatalf("node %d has exited", i)
		}
		var err error
		status, err = c.nodes[i].Status(c.t.Context())
		return err == nil && condition(status)
	})
	return status.Latest
}

func (c *cluster) height(i int) int64 {
	c.t.Helper()
	return c.await(i, "answers", func(rpc.Status) bool { return true })
}

// reach waits until the nodes take part in consensus, at a height or above.
func (c *cluster) reach(height int64, nodes ...int) {
	c.t.Helper()
	for _, i := range nodes {
		c.await(i, fmt.Sprint("reaches height ", height), func(s rpc.Status) bool { return !s.CatchingUp && s.Latest >= height })
	}
}

func (c *cluster) block(i int, height int64) *cmttypes.Block {
	c.t.Helper()
	c.reach(height, i)
	block, err := c.nodes[i].Block(c.t.Context(), height)
	check(c.t, err)
	return block
}

func (c *cluster) is(i int, address []byte) bool {
	return bytes.Equal(c.Genesis.Doc.Validators[i].Address, address)
}

// awaitProposal waits until the others commit a new block of node i.
func (c *cluster) awaitProposal(i int) {
	c.t.Helper()
	witness := allBut(i)[0]
	height := c.height(witness)
	eventually(c.t, fmt.Sprintf("node %d proposes", i), func() bool {
		height++
		return c.is(i, c.block(witness, height).ProposerAddress)
	})
}

// agree wants the same latest block, and so the same app hash, on all nodes.
func (c *cluster) agree() {
	c.t.Helper()
	var top int64
	for i := range everyNode {
		top = max(top, c.height(i))
	}
	want := c.block(0, top).Hash()
	for _, i := range allBut(0) {
		if got := c.block(i, top).Hash(); !bytes.Equal(got, want) {
			c.t.Fatalf("block %d is %s on node 0 and %s on node %d", top, want, got, i)
		}
	}
}

// clientOf returns a client that knows only the given nodes.
func (c *cluster) clientOf(nodes ...int) *client.Client {
	config := c.Client
	config.Nodes = nil
	for _, i := range nodes {
		config.Nodes = append(config.Nodes, c.Client.Nodes[i])
	}
	cl, err := client.New(config)
	check(c.t, err)
	c.t.Cleanup(cl.Close)
	return cl
}

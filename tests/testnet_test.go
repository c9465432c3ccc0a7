package tests

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/keyring"
)

func TestRestartLosesNothing(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	before := startNetwork(t, home)
	f := newFixture(t, home, "alice", "bob")
	alice, bob := f.grant(t, "alice", unit), f.grant(t, "bob", unit)
	reserved := f.do(t, 0, "reserve", alice, "--key", "alice", "--receipt", "receipt.json")
	secrets := []string{"node0/config/priv_validator_key.json", "node3/config/node_key.json"}
	keys := [][]byte{readFile(t, home, secrets[0]), readFile(t, home, secrets[1])}
	check(t, before.stop())

	expect(t, 0, home, "verify", "receipt.json")
	if out := expect(t, 2, home, "testnet", "--base-port", "0", "--validators", "5"); !strings.Contains(out.stderr, "4 validators, not 5") {
		t.Error(out)
	}
	// A stop or a crash can leave the last blocks out of the index. This leaves all out.
	check(t, os.RemoveAll(filepath.Join(home, "node1", "data", "tx_index.db")))

	after := startNetwork(t, home)
	if after.config.ChainID != before.config.ChainID {
		t.Errorf("chain %s came back as %s", before.config.ChainID, after.config.ChainID)
	}
	for i, path := range secrets {
		info, err := os.Stat(filepath.Join(home, path))
		check(t, err)
		if info.Mode().Perm() != 0o600 || !bytes.Equal(readFile(t, home, path), keys[i]) {
			t.Errorf("%s has changed, or its mode %s is not 0600", path, info.Mode())
		}
	}
	if r := f.do(t, 0, "status", reserved.Tx.String()); r != reserved {
		t.Errorf("got %+v, want %+v", r, reserved)
	}
	for _, node := range after.config.Nodes {
		if got := indexed(t, node, reserved.Tx.String()); got.Height != reserved.Height {
			t.Errorf("/tx says %+v of %+v", got, reserved)
		}
	}
	if r := f.do(t, 3, "reserve", bob, "--key", "bob"); r.Outcome != authz.Conflict {
		t.Errorf("bob got %+v", r)
	}
	f.do(t, 0, "use", alice, "--key", "alice")
}

func TestStopUnderLoad(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	n := startNetwork(t, home)
	f := newFixture(t, home, "alice")
	path := f.grant(t, "alice", budget)
	grant, err := client.ReadGrant(path)
	check(t, err)
	key, err := keyring.Load(home, "alice")
	check(t, err)
	chain, err := client.New(n.config)
	check(t, err)
	defer chain.Close()

	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer cancel()
	var mu sync.Mutex
	var sent []*authz.Command
	for _, node := range n.config.Nodes {
		wg.Go(func() {
			for ctx.Err() == nil {
				command, err := chain.Sign(ctx, client.Reserve, client.Request{Key: key, Grant: grant, Use: true})
				if err != nil {
					t.Error(err)
					return
				}
				mu.Lock()
				sent = append(sent, command)
				mu.Unlock()
				_, _ = chain.Submit(ctx, command.Tx) // asked again below
			}
		})
		wg.Go(func() {
			for ctx.Err() == nil {
				get(node, "block_results")
				get(node, "tx_search?query="+url.QueryEscape(`"tx.height>0"`))
			}
		})
	}
	eventually(t, "commands flow", func() bool {
		mu.Lock()
		defer mu.Unlock()
		return len(sent) > 10
	})
	check(t, n.stop())
	cancel()
	wg.Wait()

	n = startNetwork(t, home)
	chain, err = client.New(n.config)
	check(t, err)
	defer chain.Close()
	for _, command := range sent {
		r, err := chain.Submit(t.Context(), command.Tx)
		if err != nil || r.Outcome != authz.Used {
			t.Fatalf("got %+v, %v", r, err)
		}
		for _, node := range n.config.Nodes {
			indexed(t, node, r.Tx.String())
		}
	}
	if s := f.status(t, path); s.Used != uint64(len(sent)) {
		t.Errorf("%d commands used %d", len(sent), s.Used)
	}
	for i := range n.config.Nodes {
		if log := readFile(t, home, fmt.Sprint("node", i), "node.log"); bytes.Contains(log, []byte("CONSENSUS FAILURE")) {
			t.Errorf("node%d logged:\n%s", i, log)
		}
	}
}

func TestBasePort(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	first := startNetwork(t, home, "--validators", "1")
	f := newFixture(t, home, "alice")
	grant := f.grant(t, "alice", unit)
	check(t, first.stop())

	// A testnet marks ten ports as its own by holding the last. So does this test.
	_, text, err := net.SplitHostPort(strings.TrimPrefix(first.config.Nodes[0], "http://"))
	check(t, err)
	rpcPort, err := strconv.Atoi(text)
	check(t, err)
	listen := func(port int) (l net.Listener) {
		eventually(t, "the port is free", func() bool {
			l, err = net.Listen("tcp", fmt.Sprint("127.0.0.1:", port))
			return err == nil
		})
		return l
	}
	defer listen(rpcPort + 8).Close()
	base := rpcPort + 2

	taken, empty := listen(base+1), t.TempDir()
	out := run(empty, "testnet", "--validators", "1", "--base-port", fmt.Sprint(base))
	check(t, taken.Close())
	if out.code != 1 || !strings.Contains(out.stderr, "port already in use: "+taken.Addr().String()) || len(entries(t, empty)) > 0 {
		t.Errorf("with a port in use: %s\nand it wrote %v", out, entries(t, empty))
	}

	moved := startNetwork(t, home, "--base-port", fmt.Sprint(base))
	if want := "http://" + taken.Addr().String(); len(moved.config.Nodes) != 1 || moved.config.Nodes[0] != want {
		t.Errorf("client.toml lists %v, want %s", moved.config.Nodes, want)
	}
	f.do(t, 0, "reserve", grant, "--key", "alice", "--use")
}

func TestSecondTestnetLeavesTheFirstAlone(t *testing.T) {
	t.Parallel()
	n := sharedNetwork(t)
	before := readFile(t, n.home, "client.toml")
	if out := expect(t, 1, n.home, "testnet", "--base-port", "0"); !strings.Contains(out.stderr, "in use by another process") {
		t.Error(out)
	}
	if after := readFile(t, n.home, "client.toml"); !bytes.Equal(before, after) {
		t.Errorf("client.toml became:\n%s", after)
	}
}

func TestEnvironmentAppliesToANewTestnet(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	cmd := command(t.Context(), home, "testnet", "--base-port", "0", "--validators", "1")
	cmd.Env = append(cmd.Env, "FAIRBIND_LOG_LEVEL=info")
	p, err := launch(cmd)
	check(t, err)
	check(t, p.awaitReady())
	check(t, p.stop())
	if log := readFile(t, home, "node0", "node.log"); !bytes.Contains(log, []byte("module=consensus")) {
		t.Errorf("the log is not at level info:\n%s", log)
	}
	if settings := readFile(t, home, "node0", "config", "config.toml"); bytes.Contains(settings, []byte(`"info"`)) {
		t.Errorf("the environment was saved:\n%s", settings)
	}
}

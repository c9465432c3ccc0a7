package tests

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/founding"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// keepBusy keeps commands waiting until the test ends. A registration fills a
// block, so a few make a queue.
func (m *market) keepBusy() {
	var lanes sync.WaitGroup
	m.t.Cleanup(lanes.Wait)
	for lane := range 6 {
		key, blank := marketKey(100+lane), make([]byte, 32)
		lanes.Go(func() {
			for i := 0; m.t.Context().Err() == nil; i++ {
				command, err := authz.Sign(m.Client.ChainID, &pb.Command{Nonce: blank[:authz.NonceSize], Kind: &pb.Command_Publish{Publish: &pb.Epoch{
					Policy: fmt.Sprintf("busy-%d-%d", lane, i), Number: 1, Owner: key[ed25519.SeedSize:],
					Scheme: pb.Scheme_SCHEME_OPENING, Commitment: blank, SecretId: blank,
				}}}, key)
				if err == nil {
					_, err = m.agents.Submit(m.t.Context(), command.Tx)
				}
				if err != nil {
					m.t.Error(err)
					return
				}
			}
		})
	}
}

func aValidatorJoinsABusyChain(t *testing.T) {
	c := newCouncil(t, "FAIRBIND_APP_SNAPSHOT_INTERVAL=1s", "FAIRBIND_APP_RETAIN_BLOCKS=40",
		"FAIRBIND_CONSENSUS_SKIP_TIMEOUT_COMMIT=false", "FAIRBIND_CONSENSUS_TIMEOUT_COMMIT=80ms", "FAIRBIND_CONSENSUS_TIMEOUT_PROPOSE=3s")
	roles := t.TempDir()
	for i := range everyNode {
		c.spawn(i, c.faulty(i, "-corrupt", roles))
	}
	m := openMarket(c.cluster)
	firsts, _ := m.rivals(1)
	m.admit(firsts, everyNode...)
	old := m.decided(firsts, authz.Reserved)[0]
	changed, _ := c.change("power", fmt.Sprintf("%x", c.key(0)), "11")
	m.keepBusy()
	// A block takes more than 80 ms, so the snapshot on offer is from the busy time.
	c.reach(changed.Height+20, everyNode...)

	home, url := c.userHome(), "http://"+freeGuideAddress(t)
	expect(t, 0, home, "init", "--name", "new", "--p2p-address", freeGuideAddress(t), "--rpc-url", url, "--status-laddr", freeGuideAddress(t))
	genesis := filepath.Join(home, "config", "genesis.json")
	check(t, os.WriteFile(genesis, bytes.Replace(readFile(t, c.Settings[0].GenesisFile()), []byte(`"admin_threshold": 2`), []byte(`"admin_threshold": 1`), 1), 0o644))
	mentions(t, expect(t, 2, home, "validator", "sync").stderr, "is not the genesis of chain")
	check(t, os.Remove(genesis))
	expect(t, 0, home, "validator", "sync")

	// The first run ends between the snapshot and the first block.
	path, err := faultyNodePath()
	check(t, err)
	cmd := command(t.Context(), home)
	cmd.Path, cmd.Args = path, []string{path, "-home", home, "-die-at", "Enabling blocksync reactor"}
	cmd.Env = append(cmd.Env, "FAIRBIND_LOG_LEVEL=app:info,blocksync:info,*:error")
	first, err := launch(cmd)
	check(t, err)
	if !poll(first.exited) {
		t.Fatalf("state sync does not finish:\n%s", first.printed())
	}
	c.refetched(first.printed(), roles)

	joined, err := launch(command(context.Background(), home, "start"))
	check(t, err)
	t.Cleanup(func() { check(t, joined.stop()) })
	check(t, joined.awaitReady())
	web := rpc.NewHTTPClient()
	defer web.CloseIdleConnections()
	newcomer, err := rpc.NewNode(url, web)
	check(t, err)
	eventually(t, "the new node has caught up", func() bool {
		s, err := newcomer.Status(t.Context())
		return err == nil && !s.CatchingUp && s.Earliest > changed.Height+2 && s.Latest+2 >= c.height(0)
	})
	mentions(t, expect(t, 1, home, "validator", "sync").stderr, "if the node is running, stop it")

	cardPath := filepath.Join(home, "new.validator.json")
	card, err := founding.ReadCard(cardPath)
	check(t, err)
	added, _ := c.change("add", cardPath)
	height, address := added.Height+1, cmted25519.PubKey(card.Validator().PublicKey).Address()
	eventually(t, "the new validator publishes commands", func() bool {
		height++
		block := c.block(0, height)
		envelope, _ := testnet.SplitBlock(block.Txs.ToSliceOfBytes())
		return bytes.Equal(block.ProposerAddress, address) && len(envelope.GetPublished()) > 0
	})

	// It has neither the old fact's block nor that of the first change of set.
	alone := c.Client
	alone.Nodes = []string{url}
	chain, err := client.New(alone)
	check(t, err)
	defer chain.Close()
	if r := chain.Lookup(t.Context(), old.Tx); !r.Proven || r.Receipt.Fact != old.Receipt.Fact {
		t.Fatalf("the new node says %+v of %+v", r, old)
	}
}

// refetched wants the log of a node that turned down the faulty peer's chunk,
// and restored waiting commands.
func (c *council) refetched(log, roles string) {
	c.t.Helper()
	faulty, err := os.Readlink(filepath.Join(roles, "faulty"))
	check(c.t, err)
	i := slices.IndexFunc(everyNode, func(i int) bool { return c.Settings[i].RootDir == faulty })
	peer, err := c.nodes[i].Peer(c.t.Context())
	check(c.t, err)
	id, _, _ := strings.Cut(peer, "@")
	if !regexp.MustCompile(`(?s)fetching a corrupt chunk again[^\n]*peer=` + id + `.*restored the snapshot[^\n]*waiting=[1-9]`).MatchString(log) {
		c.t.Fatalf("node %s corrupts chunks, and the new node logs\n%s", id, log)
	}
}

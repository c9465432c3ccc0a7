package abci_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/state/store"
)

func storeHolds(n *abcitest.Node, c *authz.Command) bool {
	for _, value := range n.DB.(store.Memory) {
		if bytes.Contains(value, c.Tx) {
			return true
		}
	}
	return false
}

func TestWaitingCommandsAreStoredOnlyIfTheirBlocksAreNot(t *testing.T) {
	for _, apart := range []bool{false, true} {
		net, p := start(t, abcitest.Options{})
		n, alice, bob := net.Nodes[1], p.Reserve("alice", unit), p.Reserve("bob", unit)
		n.Apart = apart
		n.Restart()
		net.Send(alice)
		net.Send(bob)
		net.Step(net.Nodes[0])
		if storeHolds(n, alice) != apart {
			t.Errorf("apart is %t, and the store holds the command: %t", apart, !apart)
		}
		// It needs no journal for them, and may change its mind.
		n.Apart, n.Journal = !apart, new(abcitest.Journal)
		n.Restart()
		wantExecuted(t, net.Step(n), alice, bob)
	}
}

func TestNewNamesTheBlockThatItCannotRead(t *testing.T) {
	net, p := start(t, abcitest.Options{})
	registration := net.Chain[0].Txs
	net.Send(p.Reserve("alice", unit))
	height := fmt.Sprint("block ", net.Step(net.Nodes[0]).Height)
	for want, block := range map[string]func(int64) ([][]byte, error){
		height + ": the application was given no way": nil,
		height + ": gone":                  func(int64) ([][]byte, error) { return nil, errors.New("gone") },
		height + ", which published 0":     func(int64) ([][]byte, error) { return nil, nil },
		"list does not match the app hash": func(int64) ([][]byte, error) { return registration, nil },
	} {
		_, err := abci.New(abci.Options{Genesis: net.Genesis, DB: net.Nodes[0].DB, Journal: new(abcitest.Journal), Block: block})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestPruningSparesTheBlocksOfWaitingCommands(t *testing.T) {
	net, p := start(t, abcitest.Options{History: config.History{RetainBlocks: 10}})
	// Bob waits for Alice, and those who have her command never get to propose.
	alice, bob := p.Reserve("alice", unit), p.Reserve("bob", unit)
	net.Send(alice, net.Nodes[1:]...)
	net.Send(bob)
	n := net.Nodes[0]
	published := net.Step(n)
	for range 20 {
		wantExecuted(t, net.Step(n))
	}
	n.Finalize(n.Propose(net.LastCommit()))
	if res, err := n.App.Commit(t.Context(), nil); err != nil || res.RetainHeight != published.Height {
		t.Errorf("a command of block %d waits, and Commit says %v, %v", published.Height, res, err)
	}
}

package tests

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// A fastSigner stamps votes 90 s ahead. Block time is the median of such stamps,
// so beside three of them a node with this machine's clock is 90 s slow.
type fastSigner struct{ *privval.FilePV }

func (s fastSigner) SignVote(chainID string, vote *cmtproto.Vote) error {
	if ahead := time.Now().Add(90 * time.Second).UTC(); ahead.After(vote.Timestamp) {
		vote.Timestamp = ahead
	}
	return s.FilePV.SignVote(chainID, vote)
}

func aSlowClockStopsNoNode(t *testing.T) {
	slow := newOrganisation(t, "slow")
	founders := []organisation{slow}
	for i := range 3 {
		key, address := newSignerKey(t), freeGuideAddress(t)
		founders = append(founders, newOrganisation(t, fmt.Sprint("fast", i), "--validator-key", hex.EncodeToString(key.Key.PubKey.Bytes()), "--signer-laddr", address))
		dialSigner(t, address, fastSigner{key})
	}
	users := foundChain(t, founders)
	brisk := []string{"--set", "consensus.create_empty_blocks_interval=200ms", "--set", "consensus.timeout_propose=500ms"}
	for _, o := range founders[1:] {
		o.start(t, append([]string{"--set", "consensus.block_time_tolerance=1h"}, brisk...)...)
	}
	// The slow one meets the first blocks in block sync, and the rest in consensus.
	eventually(t, "the others make blocks", func() bool { return healthAt("http://"+founders[1].status).Height >= 4 })
	p := slow.start(t, brisk...)
	p.awaitPrinted(t, "ahead of this node's clock")

	f := newFixture(t, users, "alice")
	reserved := f.do(t, 0, "reserve", f.grant(t, "alice", unit), "--key", "alice")
	settings, err := config.LoadSettings(slow.home, nil)
	check(t, err)
	self, err := node.LoadIdentity(settings)
	check(t, err)
	own, err := rpc.NewNode(strings.Replace(settings.RPC.ListenAddress, "tcp", "http", 1), web)
	check(t, err)
	height := reserved.Height
	eventually(t, "the slow node has a later block, which it has signed", func() bool {
		if p.exited() {
			t.Fatal("the slow node has exited")
		}
		signed, err := own.Commit(t.Context(), height)
		if err != nil {
			return false
		}
		height++
		return slices.ContainsFunc(signed.Commit.Signatures, func(s cmttypes.CommitSig) bool {
			return s.BlockIDFlag == cmttypes.BlockIDFlagCommit && bytes.Equal(s.ValidatorAddress, self.Validator.Address())
		})
	})
	mentions(t, healthAt("http://"+slow.status).Warning, "behind the chain's time")
	check(t, p.stop())
}

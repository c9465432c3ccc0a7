package ledger

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Block is a block in execution. Nothing of it is visible until Commit.
type Block struct {
	View *store.View

	authz    *authz.Block
	head     *pb.Head
	before   *pb.Governance
	protocol uint32
	executed []string
}

// Begin starts a block on top of the committed state.
func (l *Ledger) Begin(height int64, at time.Time) *Block {
	b := &Block{View: l.store.View(), head: l.newHead(height, at.UnixMilli()), protocol: l.Charter().Protocol}
	b.authz, b.before = l.machine.Begin(b.View, height, b.head.TimeMs), authz.CurrentGovernance(b.View)
	return b
}

// OwnTime is the timing that goes by the block's time alone.
func (b *Block) OwnTime() authz.Timing {
	return authz.Timing{ArrivedMs: b.head.TimeMs, HorizonMs: b.head.TimeMs, NowMs: b.head.TimeMs}
}

// Execute gives a publishable command its verdict.
func (b *Block) Execute(c *authz.Command, at authz.Timing) *abci.ExecTxResult {
	v := b.authz.ExecuteAt(c, at)
	b.executed = append(b.executed, string(c.ID))
	res := &abci.ExecTxResult{Code: v.Outcome.Code(), Data: []byte(v.Fact), Log: describe(v), Events: []abci.Event{event(c, v)}}
	if res.Code != 0 {
		res.Codespace = codespace
	}
	return res
}

// event holds only what the command itself made public.
func event(c *authz.Command, v authz.Verdict) abci.Event {
	e := abci.Event{Type: "fairbind", Attributes: []abci.EventAttribute{
		{Key: "command", Value: c.Kind()},
		{Key: "outcome", Value: v.Outcome.String(), Index: true},
	}}
	add := func(key, value string) {
		e.Attributes = append(e.Attributes, abci.EventAttribute{Key: key, Value: value, Index: true})
	}
	if h := c.Holder(); h != nil {
		add("policy", h.Policy)
		add("resource", fmt.Sprintf("%X", h.Resource))
		if c.Body.GetCharge() != nil {
			add("gateway", hex.EncodeToString(h.Agent))
		} else {
			add("agent", hex.EncodeToString(h.Agent))
		}
	} else if epoch := c.Body.GetPublish(); epoch != nil {
		add("policy", epoch.Policy)
	}
	return e
}

// Finish ends the block, and returns its app hash and validator updates.
func (b *Block) Finish(waitingHash []byte, at authz.Timing) (*abci.ResponseFinalizeBlock, error) {
	b.authz.SweepThrough(at.HorizonMs)
	updates := validatorUpdates(b.before.GetValidators(), authz.CurrentGovernance(b.View).GetValidators())
	appHash, err := b.seal(waitingHash)
	return &abci.ResponseFinalizeBlock{AppHash: appHash, ValidatorUpdates: updates, ConsensusParamUpdates: b.versionUpdate()}, err
}

func (b *Block) seal(waitingHash []byte) ([]byte, error) {
	b.head.Size_, b.head.FactsRoot = b.View.Root()
	b.head.WaitingHash = waitingHash
	return proof.AppHash(b.head), b.View.Err()
}

// validatorUpdates is the net change, since CometBFT refuses two updates of
// one validator in a block.
func validatorUpdates(before, after []*pb.Validator) []abci.ValidatorUpdate {
	power := func(set []*pb.Validator, key []byte) int64 {
		at, found := slices.BinarySearchFunc(set, key, func(v *pb.Validator, key []byte) int { return bytes.Compare(v.PublicKey, key) })
		if !found {
			return 0
		}
		return set[at].Power
	}
	var updates []abci.ValidatorUpdate
	for _, v := range after {
		if power(before, v.PublicKey) != v.Power {
			updates = append(updates, abci.Ed25519ValidatorUpdate(v.PublicKey, v.Power))
		}
	}
	for _, v := range before {
		if power(after, v.PublicKey) == 0 {
			updates = append(updates, abci.Ed25519ValidatorUpdate(v.PublicKey, 0))
		}
	}
	return updates
}

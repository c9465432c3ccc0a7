package engine_test

import (
	"bytes"
	"context"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/internal/validator/node"
)

// padded ends each block with a transaction that the application never sees, and
// so makes it one of several parts.
type padded struct{ node.App }

func (p padded) PrepareProposal(ctx context.Context, req *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	res, err := p.App.PrepareProposal(ctx, req)
	if err == nil {
		res.Txs = append(res.Txs, make([]byte, 2*cmttypes.BlockPartSizeBytes))
	}
	return res, err
}

func (p padded) ProcessProposal(ctx context.Context, req *abcitypes.RequestProcessProposal) (*abcitypes.ResponseProcessProposal, error) {
	req.Txs = req.Txs[:len(req.Txs)-1]
	return p.App.ProcessProposal(ctx, req)
}

func (p padded) ExtendVote(ctx context.Context, req *abcitypes.RequestExtendVote) (*abcitypes.ResponseExtendVote, error) {
	req.Txs = req.Txs[:len(req.Txs)-1]
	return p.App.ExtendVote(ctx, req)
}

func (p padded) FinalizeBlock(ctx context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	req.Txs = req.Txs[:len(req.Txs)-1]
	res, err := p.App.FinalizeBlock(ctx, req)
	if err == nil {
		res.TxResults = append(res.TxResults, new(abcitypes.ExecTxResult))
	}
	return res, err
}

// Three validators stand in a line, and a block needs the votes of all. So one
// from either end is decided only if the middle one passes on what it held back.
func TestTheRealReactorHoldsABlockBackAndThenSendsIt(t *testing.T) {
	t.Parallel()
	layout := prepare(t, 3, nil)
	var line []*member
	for _, s := range layout.Settings {
		peers := strings.Split(s.P2P.PersistentPeers, ",")
		s.P2P.PersistentPeers, s.LogLevel = peers[len(peers)-1], "relay:debug,*:error"
		s.Consensus.CreateEmptyBlocksInterval = 10 * time.Millisecond
		line = append(line, start(t, node.Options{Settings: s, Build: wrapped(func(a node.App) node.App { return padded{a} })}))
	}
	middle, height := line[1], int64(0)
	eventually(t, "a block that was held back is decided", func() bool {
		height++
		middle.reach(height)
		block, err := middle.rpc.Block(t.Context(), height)
		must(t, err)
		held := regexp.MustCompile(fmt.Sprintf(`leaving a block to its proposer.* height=%d `, height))
		return held.MatchString(middle.logged()) && !bytes.Equal(block.ProposerAddress, layout.Genesis.Doc.Validators[1].Address)
	})
}

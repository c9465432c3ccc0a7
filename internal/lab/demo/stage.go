package demo

import (
	"context"
	"sync"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// cheat is the dishonest validator.
const cheat = 3

type cue int

const (
	// free: all validators propose.
	free cue = iota
	// arriving: all propose empty blocks, while the rivals arrive.
	arriving
	// cheatsTurn: only the cheat proposes, until it has ordered the rivals.
	cheatsTurn
)

// A stage makes sure that it is the cheat whose turn it is when two rivals are
// ordered. It only ever turns a proposal into an empty block, which any
// validator may propose; votes and checks are the real application's.
type stage struct {
	mu  sync.Mutex
	cue cue
	// rejected holds the honest validators that refused a proposal.
	rejected map[int]bool
}

func (s *stage) set(c cue) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cue = c; c == arriving {
		s.rejected = map[int]bool{}
	}
}

func (s *stage) rejections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.rejected)
}

// cast returns the builders of a network's validators.
func (s *stage) cast(build node.Builder) func(int) node.Builder {
	return func(i int) node.Builder {
		role := build
		if i == cheat {
			role = testnet.Cheats{Reorder: true, Lie: true}.Wrap(build)
		}
		return func(opts abci.Options) (node.App, error) {
			app, err := role(opts)
			return actor{app, s, i}, err
		}
	}
}

type actor struct {
	node.App
	stage *stage
	index int
}

func (a actor) PrepareProposal(ctx context.Context, req *abcitypes.RequestPrepareProposal) (*abcitypes.ResponsePrepareProposal, error) {
	s := a.stage
	s.mu.Lock()
	defer s.mu.Unlock()
	res, err := a.App.PrepareProposal(ctx, req)
	if err != nil || s.cue == free {
		return res, err
	}
	envelope, commands := testnet.SplitBlock(res.Txs)
	switch {
	case s.cue == arriving || a.index != cheat:
	case len(commands) == 2:
		s.cue = free
		return res, nil
	case len(envelope.GetPublished()) == 2:
		return res, nil
	}
	return &abcitypes.ResponsePrepareProposal{}, nil
}

func (a actor) ProcessProposal(ctx context.Context, req *abcitypes.RequestProcessProposal) (*abcitypes.ResponseProcessProposal, error) {
	res, err := a.App.ProcessProposal(ctx, req)
	if err == nil && !res.IsAccepted() && a.index != cheat {
		a.stage.mu.Lock()
		defer a.stage.mu.Unlock()
		a.stage.rejected[a.index] = true
	}
	return res, err
}

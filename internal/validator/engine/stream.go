// CometBFT has every node send each command to all its peers, also when the client
// has done that itself. This file gives package verdicts its way into the node, and
// keeps such commands out of the mempool for as long as they are young. It relies on
// the mempool serving only to gossip, and to keep the chain awake while not empty.

package engine

import (
	"context"
	"crypto/sha256"
	"errors"
	"sync"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/mempool"
	rpccore "github.com/cometbft/cometbft/rpc/core"

	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// streamNode implements verdicts.Node.
type streamNode struct{ e *Engine }

func (s streamNode) MaxStreams() int { return s.e.Settings.RPC.MaxOpenConnections / 2 }

func (s streamNode) Query(req *abcitypes.RequestQuery) (*abcitypes.ResponseQuery, error) {
	return s.e.opts.App.Query(context.Background(), req)
}

func (s streamNode) Header(height int64) (*pb.SignedHeader, error) {
	return SignedHeader(s.e.env, height)
}

// SignedHeader returns a stored block's header, with the commit that this node saw.
func SignedHeader(env *rpccore.Environment, height int64) (*pb.SignedHeader, error) {
	meta := env.BlockStore.LoadBlockMeta(height)
	if meta == nil {
		return nil, rpc.ErrPruned
	}
	set, err := env.StateStore.LoadValidators(height)
	if err != nil {
		return nil, err
	}
	return proof.Pack(&meta.Header, env.BlockStore.LoadSeenCommit(height), set.Validators)
}

func (streamNode) ReceivedAt(request context.Context) time.Time { return receivedAt(request) }

func (s streamNode) Arrive(offers []*pb.Offer, at time.Time) (check func() ([]*abcitypes.ResponseCheckTx, error)) {
	entrants := make([]entrant, len(offers))
	for i, offer := range offers {
		if entrants[i] = s.e.door().enter(offer.Tx, at); !at.IsZero() {
			at = at.Add(time.Microsecond) // so that they keep their order
		}
	}
	return func() ([]*abcitypes.ResponseCheckTx, error) {
		defer abandon(entrants)
		if s.e.env.MempoolReactor.WaitSync() {
			return nil, rpccore.ErrEndpointClosedCatchingUp
		}
		answers := make([]*abcitypes.ResponseCheckTx, len(entrants))
		for i, e := range entrants {
			answers[i] = e.Check()
		}
		for i, e := range entrants {
			if answers[i].IsOK() && (!offers[i].Everywhere || !s.e.withhold(e.tx)) {
				s.e.spread(e.tx)
			}
		}
		if err := s.e.opts.Journal.Flush(); err != nil {
			return nil, errors.Join(ErrStopped, err)
		}
		return answers, nil
	}
}

// spread hands an admitted command to the mempool. A refusal there leaves it in the
// pool, in its place.
func (e *Engine) spread(tx []byte) { _ = e.env.Mempool.CheckTx(tx, nil, mempool.TxInfo{}) }

// unspread holds the commands that are kept out of the mempool.
type unspread struct {
	mu sync.Mutex
	// byAge has those that have seen no commit, and one.
	byAge [2]map[[sha256.Size]byte][]byte
}

// withhold reports whether the chain is awake without the command. A client can
// take a sentry for a validator, so only a validator believes it.
func (e *Engine) withhold(tx []byte) bool {
	if late := e.opts.Courier.reports; late == nil || late.Relays() {
		return false
	}
	id, u := sha256.Sum256(tx), &e.unspread
	u.mu.Lock()
	defer u.mu.Unlock()
	if e.env.Mempool.Size() == 0 {
		return false
	}
	if u.byAge[0] == nil {
		u.byAge[0] = map[[sha256.Size]byte][]byte{}
	}
	u.byAge[0][id] = tx
	return true
}

// spreadLeftovers is called under the mempool's lock, which is held through Commit.
// Its goroutine spreads what two blocks have left undecided, and one younger command,
// so that the chain stays awake for the rest.
func (e *Engine) spreadLeftovers() {
	u := &e.unspread
	u.mu.Lock()
	old, young := u.byAge[1], u.byAge[0]
	u.byAge = [2]map[[sha256.Size]byte][]byte{nil, young}
	u.mu.Unlock()
	if len(old)+len(young) == 0 {
		return
	}
	pending := func(id [sha256.Size]byte) bool {
		res, err := streamNode{e}.Query(&abcitypes.RequestQuery{Path: rpc.PathPending, Data: id[:]})
		return err == nil && len(res.Value) > 0
	}
	go func() {
		for id, tx := range old {
			if pending(id) {
				e.spread(tx)
			}
		}
		for id, tx := range young {
			if pending(id) {
				e.spread(tx)
				return
			}
		}
	}()
}

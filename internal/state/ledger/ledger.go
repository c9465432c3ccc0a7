// Package ledger runs the authorization object on the store, and speaks ABCI
// for everything but the order of commands.
package ledger

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	abci "github.com/cometbft/cometbft/abci/types"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Ledger is the committed state. One goroutine, the consensus connection's,
// executes and commits blocks; any may call Check, Info and Query.
type Ledger struct {
	genesis    *config.Genesis
	machine    authz.Machine
	paramsHash []byte
	// verified holds undecided commands that were found publishable. That
	// never turns false, so each signature and witness is checked once.
	verified *lru.Cache[string, *authz.Command]
	// verifying has a lock for each first byte of an id.
	verifying [256]sync.Mutex

	// mu keeps readers on other goroutines away from Commit.
	mu    sync.RWMutex
	store *store.Store
	// charter is the committed one.
	charter atomic.Pointer[pb.Charter]

	// alive ends with the first fault.
	alive context.Context
	kill  context.CancelCauseFunc
}

// Open opens the ledger that db holds, or an empty one.
func Open(genesis *config.Genesis, db store.DB) (*Ledger, error) {
	s, err := store.Open(db)
	if err != nil {
		return nil, err
	}
	l := &Ledger{genesis: genesis, machine: genesis.Machine(), store: s}
	l.alive, l.kill = context.WithCancelCause(context.Background())
	l.paramsHash = ParamsHash(genesis)
	if head := s.Head(); head.Size_ > 0 && !bytes.Equal(head.ParamsHash, l.paramsHash) {
		return nil, errors.New("the store was made from another genesis file")
	}
	if err := l.readCharter(); err != nil {
		return nil, err
	}
	if err := Supported(l.Charter().Protocol); err != nil {
		return nil, err
	}
	l.verified, err = lru.New[string, *authz.Command]((genesis.Params.MaxValidators + 2) * genesis.Params.Share)
	return l, err
}

// ParamsHash is the part of every app hash that stands for genesis.
func ParamsHash(genesis *config.Genesis) []byte {
	m := genesis.Machine()
	return wire.Hash("fairbind/params/v1", []byte(m.ChainID), wire.Encode(m.Params), wire.Encode(genesis.Governance()),
		wire.Encode(new(genesis.Doc.ConsensusParams.ToProto())))
}

// Fail passes err through. If it is not nil, the ledger must not be used to
// decide anything more.
func (l *Ledger) Fail(err error) error {
	if err != nil {
		l.kill(err)
	}
	return err
}

// Failed is closed by the first fault.
func (l *Ledger) Failed() <-chan struct{} { return l.alive.Done() }

// Err returns the first fault, or nil.
func (l *Ledger) Err() error { return context.Cause(l.alive) }

// Restoring reports whether the ledger holds only part of a snapshot.
func (l *Ledger) Restoring() bool {
	head := l.store.Head()
	return head.Size_ > 0 && head.WaitingHash == nil
}

// Store returns the store, for the consensus goroutine to read.
func (l *Ledger) Store() *store.Store { return l.store }

// Info implements the ABCI call.
func (l *Ledger) Info(context.Context, *abci.RequestInfo) (*abci.ResponseInfo, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	res := &abci.ResponseInfo{Data: "fairbind", AppVersion: uint64(l.Charter().Protocol)}
	if head := l.store.Head(); head.Height > 0 {
		res.LastBlockHeight, res.LastBlockAppHash = head.Height, proof.AppHash(head)
	}
	return res, nil
}

// Init records genesis, and returns its app hash. CometBFT asks again after a
// crash before the first block, and gets the same answer.
func (l *Ledger) Init(req *abci.RequestInitChain, waitingHash []byte) (*abci.ResponseInitChain, error) {
	if req.ChainId != l.machine.ChainID || len(req.Validators) != len(l.genesis.Doc.Validators) {
		return nil, fmt.Errorf("CometBFT starts chain %q from another genesis file than the application's, for %q", req.ChainId, l.machine.ChainID)
	}
	if l.Restoring() {
		return nil, errors.New("the store holds part of a snapshot: turn state sync on again, or remove the node's data but for priv_validator_state.json")
	}
	if l.store.Head().Size_ == 0 {
		b, first := l.Begin(0, l.genesis.Doc.GenesisTime), l.genesis.Governance()
		if err := b.authz.Genesis(first.Validators, first.Registrars); err != nil {
			return nil, err
		}
		var names []*pb.ValidatorName
		for _, v := range l.genesis.Doc.Validators {
			names = append(names, &pb.ValidatorName{PublicKey: v.PubKey.Bytes(), Name: v.Name})
		}
		b.authz.Found(names)
		if _, err := b.seal(waitingHash); err != nil {
			return nil, err
		}
		if err := l.Commit(b, nil); err != nil {
			return nil, err
		}
	}
	return &abci.ResponseInitChain{AppHash: proof.AppHash(l.store.Head())}, nil
}

// Commit makes a finished block durable. It first calls before, if given, and
// no Check runs from then until the block is in.
func (l *Ledger) Commit(b *Block, before func() error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if before != nil {
		if err := before(); err != nil {
			return err
		}
	}
	for _, id := range b.executed {
		l.verified.Remove(id)
	}
	return l.commit(b.View, b.head)
}

// commit makes a whole state durable. If this version lacks the protocol of the
// next block, the ledger has done all that it can.
func (l *Ledger) commit(view *store.View, head *pb.Head) error {
	if err := l.store.Commit(view, head); err != nil {
		return err
	}
	if err := l.readCharter(); err != nil {
		return err
	}
	_ = l.Fail(Supported(l.Charter().Protocol)) // the block itself has succeeded
	return nil
}

func (l *Ledger) newHead(height, timeMs int64) *pb.Head {
	return &pb.Head{Height: height, TimeMs: max(timeMs, l.store.Head().TimeMs), ParamsHash: l.paramsHash}
}

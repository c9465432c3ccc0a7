package abci

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/state/ledger"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// An Arrival is a transaction that has its place in line, and awaits its check.
// It belongs to one goroutine at a time, which must call one of its methods.
type Arrival interface {
	// Check admits the command at that place, or refuses it.
	Check() *abci.ResponseCheckTx
	// Abandon gives the place up. After Check it does nothing.
	Abandon()
}

// A Source is where a transaction came from. Some room is kept for a peer's.
type Source int

// The sources.
const (
	FromClient Source = iota
	FromPeer
)

// Arrive fixes a transaction's place in line, and waits for no lock and no check.
// at is when the machine received it, or zero for now. CometBFT calls CheckTx
// behind locks whose waiters wake in any order, so a node that has CometBFT in
// its own process calls this first. Checks may run on any number of goroutines.
func (a *App) Arrive(tx []byte, at time.Time, from Source) Arrival {
	return &arrival{app: a, tx: tx, fresh: from == FromClient, place: a.pool.Arrive(tx, at)}
}

// CheckTx admits a command and stamps its arrival, or refuses it.
func (a *App) CheckTx(_ context.Context, req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	id := sha256.Sum256(req.Tx)
	switch has := a.pool.Has(string(id[:])); {
	case has && a.Err() == nil:
		return &abci.ResponseCheckTx{}, nil
	case !has && req.Type == abci.CheckTxType_Recheck:
		return &abci.ResponseCheckTx{Code: authz.Busy.Code(), Log: "this node no longer holds the command"}, nil
	}
	return a.observeCheck((&arrival{app: a, tx: req.Tx, place: a.pool.Arrive(req.Tx, time.Time{})}).check()), nil
}

// Probe answers as CheckTx would, and admits nothing. It is for the RPC route
// /check_tx, which would otherwise let a caller take a place in line on one
// validator without the command being gossiped.
func (a *App) Probe(_ context.Context, req *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	id := sha256.Sum256(req.Tx)
	return a.check(string(id[:]), &arrival{app: a, tx: req.Tx}), nil
}

// An arrival is also the ledger's gate for its transaction.
type arrival struct {
	app *App
	tx  []byte
	// fresh is false for CheckTx, which cannot tell a client from a peer.
	fresh bool
	// place is nil for a probe, and once the arrival has ended.
	place *fairmempool.Place
	// state and described are from Room, which comes before Admit and Keep.
	state     authz.Reader
	described *fairmempool.Command
}

// Check counts no command that has a verdict as refused: peers send many such.
func (r *arrival) Check() *abci.ResponseCheckTx {
	res := r.check()
	if ledger.Decided(res) {
		return res
	}
	return r.app.observeCheck(res)
}

func (r *arrival) check() *abci.ResponseCheckTx {
	defer r.Abandon()
	return r.app.check(r.place.ID(), r)
}

func (r *arrival) Abandon() {
	if r.place != nil {
		r.place.Leave()
		r.place = nil
	}
}

func (r *arrival) Rejoin(id string) bool {
	r.described = r.app.pool.Get(id)
	return r.described != nil && r.admit() == nil
}

func (r *arrival) Room(state authz.Reader, c *authz.Command) error {
	r.state, r.described = state, r.app.room.describe(state, c)
	r.described.Fresh = r.fresh
	return r.app.pool.Room(r.described)
}

func (r *arrival) Admit(c *authz.Command) error {
	err := r.admit()
	if err == nil && r.place != nil {
		r.app.lobby.note(c)
	}
	return err
}

func (r *arrival) admit() error {
	if r.place == nil {
		return nil
	}
	err := r.place.Admit(r.described)
	if errors.Is(err, fairmempool.ErrBusy) {
		return err
	}
	signal(r.app.late.grown)
	return r.app.ledger.Fail(err)
}

func (r *arrival) Keep(c *authz.Command, publishable bool) bool {
	if r.place == nil || publishable && authz.Suspended(r.state, c) != nil && !r.app.restoring(r.state, c.Holder().Policy) {
		return false
	}
	party, tried := unknownParty, map[string]bool{}
	if publishable || r.app.expects(r.state, c, tried) {
		party = r.described.Parties[0]
	}
	if !r.app.lobby.keep(&guest{Command: c, place: r.place, since: r.app.opts.Now(), tried: tried}, party) {
		return false
	}
	r.place = nil
	return true
}

// claim is what an unchecked transaction says of itself, for a report. An owner's
// or admin's command would hold back whole policies, so its word is not taken.
func (a *App) claim(id string, tx []byte) *fairmempool.Command {
	c, _, err := a.ledger.CommandOf(id, tx)
	if err != nil || !a.ledger.Undecided(c.ID) || c.Holder() == nil && a.forged(c) {
		return nil
	}
	return a.room.describe(nil, c)
}

// vetsPerBlock bounds the signatures that reports check between two commits, and
// so how long a flood can delay this node's vote. It is two peers' inboxes.
const vetsPerBlock = 2048

// forged reports whether an owner's or admin's command is known to be none of theirs.
func (a *App) forged(c *authz.Command) bool {
	var entitled bool
	if a.ledger.Fail(a.ledger.Read(func(state authz.Reader) { entitled = a.entitled(state, c) })) != nil {
		return false
	}
	return !entitled || a.lobby.vetted.Add(1) <= vetsPerBlock && !c.SignedFor(a.opts.Genesis.Doc.ChainID)
}

// entitled reports whether the key that such a command names may make it, now or
// after a pending command.
func (a *App) entitled(state authz.Reader, c *authz.Command) bool {
	signs := func(key []byte) bool { return bytes.Equal(key, c.Signer()) }
	if e := c.Body.GetPublish(); e != nil {
		current := authz.CurrentEpoch(state, e.Policy)
		if current == 0 {
			return true // there are no reserves to hold back
		}
		return e.Number > current && (signs(state.Fact(authz.EpochKey(e.Policy, current)).GetEpoch().GetOwner()) ||
			len(a.upcoming(state, func(next *pb.Command) bool {
				return next.GetPublish().GetPolicy() == e.Policy && signs(next.GetPublish().Owner)
			})) > 0)
	}
	now := authz.CurrentGovernance(state)
	return c.Body.GetGovern().Sequence > now.GetSequence() && (slices.ContainsFunc(now.GetAdmins(), signs) ||
		len(a.upcoming(state, func(next *pb.Command) bool {
			return slices.ContainsFunc(next.GetGovern().GetAdmins().GetKeys(), signs)
		})) > 0)
}

// StampsAhead returns how far this node's stamps are ahead of its clock. They are
// set back at the next block if that is over a second.
func (a *App) StampsAhead() time.Duration { return a.pool.Ahead() }

// Unpublished returns the admitted commands that no block has published. After
// a restart CometBFT's mempool is empty, and should be given them again.
func (a *App) Unpublished() [][]byte {
	var txs [][]byte
	for _, c := range a.pool.Unpublished() {
		txs = append(txs, c.Tx)
	}
	return txs
}

// relayFor is how long a node that is no validator holds a command.
const relayFor = 30 * time.Second

// DropStale lets go of old unpublished commands on a node that is no validator.
// It can never publish them, so those that the validators refuse would fill its
// share for good. Call it after Commit, on the same goroutine; it reports
// whether CometBFT's mempool needs a recheck.
func (a *App) DropStale() bool {
	if !a.pool.HasOlder(relayFor) {
		return false
	}
	view := a.ledger.Store().View()
	validates := slices.ContainsFunc(authz.CurrentGovernance(view).GetValidators(), func(v *pb.Validator) bool {
		return bytes.Equal(ed25519.PubKey(v.PublicKey).Address(), a.opts.Self)
	})
	if validates || a.ledger.Fail(view.Err()) != nil {
		return false
	}
	a.pool.DropOlder(relayFor)
	return true
}

package abci

import (
	"bytes"
	"crypto/sha256"
	"fmt"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/state/store"
)

// describe is for a command that is known to be publishable.
func (a *App) describe(state authz.Reader, c *authz.Command) *fairmempool.Command {
	a.lobby.note(c)
	return a.room.describe(state, c)
}

// chain shows the ordering layer the committed state.
type chain struct {
	app  *App
	view *store.View
}

func (c chain) Publishable(tx []byte) (*fairmempool.Command, error) {
	// The pool holds only what is publishable and undecided, so this is the
	// same answer sooner.
	if c.app.pool != nil {
		id := sha256.Sum256(tx)
		if known := c.app.pool.Get(string(id[:])); known != nil {
			return known, nil
		}
	}
	command, refusal := c.app.ledger.Publishable(c.view, tx)
	if refusal != nil {
		return nil, fmt.Errorf("%s: %s", refusal.Outcome, refusal.Reason)
	}
	return c.app.describe(c.view, command), nil
}

func (c chain) ValidatorKey(address []byte) crypto.PubKey {
	key, _ := authz.ValidatorKeys(c.view, address)
	return publicKey(key)
}

func (c chain) PublisherKey(address []byte) crypto.PubKey {
	_, key := authz.ValidatorKeys(c.view, address)
	return publicKey(key)
}

func publicKey(raw []byte) crypto.PubKey {
	if raw == nil {
		return nil
	}
	return ed25519.PubKey(raw)
}

// publisherKey returns the key with which this node can publish, or nil.
func (a *App) publisherKey(r authz.Reader) crypto.PrivKey {
	_, wanted := authz.ValidatorKeys(r, a.opts.Self)
	for _, key := range a.opts.Keys {
		if bytes.Equal(key.PubKey().Bytes(), wanted) {
			return key
		}
	}
	return nil
}

// rules returns the rules for the next block. Their answers hold only if the
// view has met no fault.
func (a *App) rules() (fairmempool.Rules, *store.View) {
	view := a.ledger.Store().View()
	genesis := a.opts.Genesis
	rules := fairmempool.Rules{ChainID: genesis.Doc.ChainID, Limits: genesis.Params.Limits(), Chain: chain{a, view}, Line: a.line}
	rules.Version, rules.LastVersion = a.versions()
	rules.MaxNamed = a.maxNamed(view)
	return rules, view
}

// In a set of more than manyValidators, the ids in their votes outweigh a second
// copy of each command. Reports then name only a few, which still spares a quiet
// chain a block. docs/performance.md has the figures.
const manyValidators, fewNamed = 20, 32

func (a *App) maxNamed(r authz.Reader) int {
	if len(authz.CurrentGovernance(r).GetValidators()) > manyValidators {
		return fewNamed
	}
	return a.opts.Genesis.Params.Share
}

// step validates a block, once for all the phases that see it. Any of them may
// be the first: ProcessProposal is skipped when locked, in sync and in replay.
func (a *App) step(b fairmempool.Block) (step *fairmempool.Step, violation, fault error) {
	if err := a.Err(); err != nil {
		return nil, nil, err
	}
	if a.checked != nil && len(b.Hash) > 0 && bytes.Equal(a.checked.Block, b.Hash) {
		return a.checked, nil, nil
	}
	rules, view := a.rules()
	step, violation = rules.Check(b)
	if err := view.Err(); err != nil {
		return nil, nil, a.ledger.Fail(err)
	}
	if violation == nil {
		a.checked = step
		a.late.close()
	}
	return step, violation, nil
}

// agreedStep is step for a block that more than two thirds have voted for. If
// that breaks the rules, the chain's assumption has failed, and the node stops
// rather than follow it.
func (a *App) agreedStep(b fairmempool.Block) (*fairmempool.Step, error) {
	step, violation, fault := a.step(b)
	if violation != nil {
		return nil, a.ledger.Fail(fmt.Errorf("the validators agreed on block %d, which breaks the rules: %w", b.Height, violation))
	}
	return step, fault
}

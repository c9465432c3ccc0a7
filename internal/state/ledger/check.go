package ledger

import (
	"bytes"
	"crypto/sha256"
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/authz"
)

const codespace = "fairbind"

// A Gate is the queue that commands enter once the ledger has checked them.
type Gate interface {
	// Rejoin reports whether the command is already inside, and tells the gate that
	// it has come again.
	Rejoin(id string) bool
	// Room and then Admit return the reason that the queue is too busy, or nil.
	Room(r authz.Reader, c *authz.Command) error
	Admit(c *authz.Command) error
	// Keep is offered a well-signed command that is refused only for being early,
	// or for its policy's suspension. It reports whether it keeps it for a later block.
	Keep(c *authz.Command, publishable bool) bool
}

// Command parses a transaction, unless it has been parsed before. It also
// reports whether the command is known to be publishable.
func (l *Ledger) Command(tx []byte) (c *authz.Command, verified bool, err error) {
	id := sha256.Sum256(tx)
	return l.CommandOf(string(id[:]), tx)
}

// CommandOf is Command for a caller that knows the transaction's id.
func (l *Ledger) CommandOf(id string, tx []byte) (c *authz.Command, verified bool, err error) {
	if c, ok := l.verified.Get(id); ok {
		return c, true, nil
	}
	c, err = authz.Parse(tx)
	return c, false, err
}

// Publishable returns a command that may go on chain and has no verdict yet,
// or else a refusal.
func (l *Ledger) Publishable(r authz.Reader, tx []byte) (*authz.Command, *authz.Verdict) {
	id := sha256.Sum256(tx)
	c, verified, refusal := l.undecided(r, string(id[:]), tx)
	if refusal == nil && !verified {
		refusal = l.verify(r, c)
	}
	return c, refusal
}

func (l *Ledger) undecided(r authz.Reader, id string, tx []byte) (c *authz.Command, verified bool, refusal *authz.Verdict) {
	c, verified, err := l.CommandOf(id, tx)
	if err != nil {
		return nil, false, &authz.Verdict{Outcome: authz.Malformed, Reason: err.Error()}
	}
	key := authz.VerdictKey(c.ID)
	f := r.Fact(key)
	if f == nil {
		return c, verified, nil
	}
	outcome := authz.Outcome(f.GetVerdict().GetOutcome())
	refusal = &authz.Verdict{Outcome: outcome, Fact: key, Reason: fmt.Sprintf("this command was already decided, as %s at height %d", outcome, f.Height)}
	if outcome.OK() {
		// Code 0 would leave the command in CometBFT's mempool for ever.
		refusal.Outcome = authz.Duplicate
	}
	return c, verified, refusal
}

func (l *Ledger) verify(r authz.Reader, c *authz.Command) *authz.Verdict {
	// Copies of a command come from each peer at about the same time.
	once := &l.verifying[c.ID[0]]
	once.Lock()
	defer once.Unlock()
	if l.verified.Contains(string(c.ID)) {
		return nil
	}
	refusal := l.machine.Publishable(r, c)
	if refusal == nil {
		l.verified.Add(string(c.ID), c)
	}
	return refusal
}

// Check answers CheckTx from committed state, and passes the command through
// the gate if nothing speaks against it. A fault becomes a refusal, since
// CometBFT panics on an error here.
func (l *Ledger) Check(id string, tx []byte, gate Gate) *abci.ResponseCheckTx {
	if l.Err() == nil {
		if refusal, err := l.check(id, tx, gate); l.Fail(err) == nil && l.Err() == nil {
			return checkResponse(refusal)
		}
	}
	return checkResponse(&authz.Verdict{Outcome: authz.Busy, Reason: "this node is stopping"})
}

func (l *Ledger) check(id string, tx []byte, gate Gate) (*authz.Verdict, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if gate.Rejoin(id) {
		return nil, nil
	}
	view := l.store.View()
	c, verified, refusal := l.undecided(view, id, tx)
	if refusal == nil {
		// Overload is refused before the costly checks.
		refusal = busy(gate.Room(view, c))
	}
	if refusal != nil {
		return refusal, view.Err()
	}
	if !verified {
		refusal = l.verify(view, c)
	}
	publishable := refusal == nil
	if publishable {
		refusal = l.screen(view, c)
	}
	suspended := publishable && refusal != nil && refusal.Outcome == authz.Busy
	switch {
	case view.Err() != nil:
	case refusal == nil:
		refusal = busy(gate.Admit(c))
	case refusal.Fact == "" && refusal.Outcome != authz.BadSignature && (suspended || authz.Early(view, c)) && gate.Keep(c, publishable):
		refusal.Reason += "; this node may be behind, and keeps the command's place for its next blocks"
	}
	return refusal, view.Err()
}

func (l *Ledger) screen(r authz.Reader, c *authz.Command) *authz.Verdict {
	refusal := l.machine.Screen(r, c)
	if refusal == nil && len(l.Charter().Suspended) > 0 {
		// It is not final, so it goes as a want of room, which every client knows.
		if refusal = authz.Suspended(r, c); refusal != nil {
			refusal.Outcome = authz.Busy
		}
	}
	return refusal
}

// Read shows the committed state to f, on any goroutine but inside a Gate.
func (l *Ledger) Read(f func(authz.Reader)) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	view := l.store.View()
	f(view)
	return view.Err()
}

// Undecided reports whether a command is known to have no verdict.
func (l *Ledger) Undecided(id []byte) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	verdict, _, err := l.store.RawFact(authz.VerdictKey(id))
	return verdict == nil && err == nil
}

// Decided reports whether an answer of Check says that the command has a verdict.
func Decided(res *abci.ResponseCheckTx) bool {
	return bytes.HasPrefix(res.Data, []byte(authz.VerdictKey(nil)))
}

// Busy is Check's answer when a gate has no room.
func Busy(reason error) *abci.ResponseCheckTx { return checkResponse(busy(reason)) }

func busy(err error) *authz.Verdict {
	if err == nil {
		return nil
	}
	return &authz.Verdict{Outcome: authz.Busy, Reason: err.Error()}
}

// checkResponse words a refusal for CheckTx. Nil admits.
func checkResponse(refusal *authz.Verdict) *abci.ResponseCheckTx {
	if refusal == nil {
		return &abci.ResponseCheckTx{}
	}
	return &abci.ResponseCheckTx{Code: refusal.Outcome.Code(), Codespace: codespace, Data: []byte(refusal.Fact), Log: describe(*refusal)}
}

func describe(v authz.Verdict) string {
	if v.Reason == "" {
		return v.Outcome.String()
	}
	return v.Outcome.String() + ": " + v.Reason
}

package mcpserver

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// repeatWithin is how long after a tool call an identical one counts as its repeat.
	repeatWithin = 15 * time.Minute
	// cancelLag is how long a call waits for an identical one to be cancelled. Some
	// clients send the cancellation in the background, where the repeat can overtake it.
	cancelLag = 250 * time.Millisecond
)

// An attempt is a tool call that may spend.
type attempt struct {
	key [sha256.Size]byte
	// abandoned is closed once the model no longer waits, and done once tx is final.
	abandoned <-chan struct{}
	done      chan struct{}
	// tx is the command whose result the model lacks, if any.
	tx    string
	ended time.Time
}

// attempts holds those that are under way, and those whose result the model
// lacks. An identical call takes one of the latter over, and does not spend again.
// Identical calls that the model still waits for are meant, and each spends.
type attempts struct {
	mu   sync.Mutex
	list []*attempt
}

// begin returns a new attempt, and the tx that it takes over. With a tx of its
// own, it takes over no other.
func (as *attempts) begin(ctx context.Context, key [sha256.Size]byte, tx string) (mine *attempt, earlier string) {
	if as.awaited(key) {
		time.Sleep(cancelLag)
	}
	mine = &attempt{key: key, abandoned: ctx.Done(), done: make(chan struct{})}
	as.mu.Lock()
	excess := len(as.list) - maxRemembered
	as.list = slices.DeleteFunc(as.list, func(a *attempt) bool {
		if a.ended.IsZero() {
			return false
		}
		excess--
		return excess >= -1 || time.Since(a.ended) > repeatWithin
	})
	var taken *attempt
	if at := slices.IndexFunc(as.list, func(a *attempt) bool { return a.key == key && a.open() && (tx == "" || a.tx == tx) }); at >= 0 {
		taken = as.list[at]
		as.list = slices.Delete(as.list, at, at+1)
	}
	as.list = append(as.list, mine)
	as.mu.Unlock()
	if taken == nil {
		return mine, ""
	}
	<-taken.done
	return mine, taken.tx
}

func (as *attempts) awaited(key [sha256.Size]byte) bool {
	as.mu.Lock()
	defer as.mu.Unlock()
	return slices.ContainsFunc(as.list, func(a *attempt) bool { return a.key == key && !a.open() })
}

func (a *attempt) open() bool {
	select {
	case <-a.abandoned:
		return true
	default:
		return !a.ended.IsZero()
	}
}

// end keeps an attempt if the model lacks the result of a tx.
func (as *attempts) end(mine *attempt, tx string) {
	as.mu.Lock()
	defer as.mu.Unlock()
	if mine.tx, mine.ended = tx, time.Now(); tx == "" {
		as.list = slices.DeleteFunc(as.list, func(a *attempt) bool { return a == mine })
	}
	close(mine.done)
}

// forget is for a tx whose result the model has learnt in another way.
func (as *attempts) forget(tx string) {
	as.mu.Lock()
	defer as.mu.Unlock()
	as.list = slices.DeleteFunc(as.list, func(a *attempt) bool { return a.tx == tx && !a.ended.IsZero() })
}

// A spending is a tool call that may spend.
type spending struct {
	tool string
	// arguments are the same for identical calls.
	arguments []byte
	// resume is the tx that the model names, if any.
	resume string
	// run makes the call. finish, if set, completes one whose use is on the ledger.
	run    func() (Result, error)
	finish func(tx string) (Result, error)
}

func encoded[In reserveInput | reservationInput | callInput](in In) []byte {
	data, _ := json.Marshal(in) // none has a field that can fail
	return data
}

// once makes a call, or picks up an identical one whose result the model never got.
func (s *server) once(ctx context.Context, call spending) (Result, error) {
	mine, earlier := s.attempts.begin(ctx, sha256.Sum256(append([]byte(call.tool), call.arguments...)), call.resume)
	out, err := s.pickUp(ctx, call, earlier)
	late := errors.Is(context.Cause(ctx), errOutOfTime)
	var lacked string
	switch {
	case out.Tx == "":
		lacked = earlier
	case out.Spent == spentUnknown:
		lacked = out.Tx
	case ctx.Err() != nil && !late && out.tookEffect():
		lacked = out.Tx
	// After a second failure that is not for lack of time, the answer is lost, and a new call is meant.
	case call.finish != nil && out.Resume != "" && out.Answer == nil && (late || cmp.Or(earlier, call.resume) == ""):
		lacked = out.Tx
	}
	s.attempts.end(mine, lacked)
	return out, err
}

func (s *server) pickUp(ctx context.Context, call spending, earlier string) (Result, error) {
	if earlier == "" || call.resume != "" {
		return call.run()
	}
	out, err := s.settle(ctx, settleInput{Tx: earlier})
	switch {
	case err != nil || out.Spent == spentUnknown:
		return out, err
	case !out.tookEffect():
		return call.run()
	case call.finish != nil:
		out, err = call.finish(earlier)
	}
	out.Reason = cmp.Or(out.Reason, "this is the result of an identical call that was cut short, and nothing more was taken")
	return out, err
}

func (r Result) tookEffect() bool {
	return r.Spent == spentYes || r.Spent == spentEarlier || r.Outcome == "reserved" || r.Outcome == "released"
}

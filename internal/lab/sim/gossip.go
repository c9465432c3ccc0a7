package sim

import (
	"cmp"
	"slices"
	"strings"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/sim/checker"
)

// An event is something that happens at a node, beside consensus.
type event struct {
	at time.Duration
	// arrives is set if it is a command that reaches the node.
	arrives bool
	happen  func()
}

func (w *world) schedule(e event) {
	later := slices.IndexFunc(w.events, func(other event) bool { return other.at > e.at })
	if later < 0 {
		later = len(w.events)
	}
	w.events = slices.Insert(w.events, later, e)
}

// pass lets time go by, with the events that fall due.
func (w *world) pass(d time.Duration) {
	end := w.now() + d
	for len(w.events) > 0 && w.events[0].at <= end {
		next := w.events[0]
		w.events = w.events[1:]
		w.net.Advance(max(0, next.at-w.now()))
		next.happen()
	}
	w.net.Advance(max(0, end-w.now()))
}

// drain lets all that is on the wire arrive. Checks may still be running after it.
func (w *world) drain() {
	for slices.ContainsFunc(w.events, func(e event) bool { return e.arrives || w.calm }) {
		w.pass(w.events[0].at - w.now())
	}
}

// post has a command reach a node after a delay, unless it is lost.
func (w *world) post(c *command, node int, delay time.Duration) {
	if w.chance(w.loss) {
		w.count(lostGossip, true)
		if w.chance(50) {
			return
		}
		delay += w.upTo(80 * time.Millisecond) // the client sends it again
	}
	w.schedule(event{w.now() + delay, true, func() {
		switch {
		case c.costly:
			w.arrive(c, node, 20*time.Millisecond+w.upTo(80*time.Millisecond))
		case w.chance(w.slowChecks):
			w.arrive(c, node, w.upTo(pick(w, time.Millisecond, 30*time.Millisecond)))
		default:
			w.offer(c, node)
		}
	}})
}

// broadcast posts a command to every correct node.
func (w *world) broadcast(c *command, delay time.Duration) {
	for _, i := range w.nodes(w.correct) {
		w.post(c, i, delay)
	}
}

// arrive has a node read a command now, and end its check later.
func (w *world) arrive(c *command, i int, takes time.Duration) {
	if !w.running(i) {
		return
	}
	app, offer := w.net.Nodes[i].App.(*observed), w.check.Offered(i, c.Command, w.tick())
	arrival := app.Arrive(c.Tx, time.Time{}, abci.FromPeer)
	w.logf("node %d: #%d is read", i, c.ID())
	w.schedule(event{at: w.now() + takes, happen: func() {
		if w.net.Nodes[i].App == abcitypes.Application(app) {
			w.tick()
			w.answer(i, offer, arrival.Check())
		}
	}})
}

// offer has a node read and check a command now.
func (w *world) offer(c *command, i int) checker.Answer {
	if !w.running(i) {
		return checker.Refused
	}
	offer := w.check.Offered(i, c.Command, w.tick())
	return w.answer(i, offer, w.net.Nodes[i].CheckTx(c.Tx))
}

// answer reads a node's answer as a client would, and has the checker judge it.
func (w *world) answer(i int, offer *checker.Offer, res *abcitypes.ResponseCheckTx) checker.Answer {
	answer := checker.Refused
	switch {
	case res.Code == 0:
		answer = checker.Admitted
	case strings.HasPrefix(string(res.Data), "verdict/"):
		answer = checker.AlreadyDecided
	case res.Code == authz.Busy.Code():
		answer = checker.Busy
	case len(res.Data) > 0:
		answer = checker.Doomed
	case strings.Contains(res.Log, "keeps the command's place"):
		answer = checker.Kept
	}
	w.logf("node %d: #%d %s", i, offer.ID(), cmp.Or(res.Log, "admitted"))
	w.check.Answered(offer, answer, w.now())
	return answer
}

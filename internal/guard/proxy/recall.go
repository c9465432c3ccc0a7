package proxy

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fairbind/fairbind/internal/guard/tabs"
)

const (
	// retryAge is over the minute for which an SDK obeys a Retry-After.
	retryAge = 75 * time.Second
	// attemptAge is over the ten minutes for which an SDK waits for an answer by default.
	attemptAge = 15 * time.Minute
	// keyAge is as long as a gateway keeps an answer by default.
	keyAge = 24 * time.Hour
	// maxRecalled bounds a recall's calls, and maxEqual those with one request.
	maxRecalled = 1 << 16
	maxEqual    = 256
)

// A call is one request of an agent's, over all its attempts.
type call struct {
	// turn is held by the attempt that is asking the gateway, and guards ticket. While
	// that is set, an attempt gets the stored answer.
	turn   chan struct{}
	ticket tabs.Ticket

	// inherited says that an earlier process may have paid for it.
	inherited bool

	// id is the sum of its Idempotency-Key, or else the same as request.
	id, request uint64
	// The recall's lock guards the rest. latest is the attempt that may settle it.
	latest  *attempt
	retries int
	state   state
	// slot is that of its mark, or 0.
	slot int
}

type state int

const (
	running state = iota
	// awaited means that a retry is due: the sender has hung up, or was told to retry.
	awaited
	// delivered means that a final answer left the proxy, though it may not have arrived.
	delivered
)

type attempt struct {
	*call
	// from is nil if no retry could be recognised.
	from    *recall
	settled time.Time
}

// A recall remembers recent calls, so that a retry can be told from a new request.
type recall struct {
	age time.Duration

	mu sync.Mutex
	// calls has the oldest first, and so has settled.
	calls   map[uint64][]*call
	settled []*attempt
	marks   *marks
}

// openRecall inherits the calls that are marked in a file.
func openRecall(path string, age time.Duration, now time.Time, log *slog.Logger) (*recall, error) {
	marks, left, err := openMarks(path, log)
	if err != nil {
		return nil, err
	}
	r := &recall{age: age, calls: map[uint64][]*call{}, marks: marks}
	for _, slot := range slices.SortedFunc(maps.Keys(left), func(a, b int) int { return left[a].at.Compare(left[b].at) }) {
		k := left[slot]
		c := &call{id: k.id, request: k.request, inherited: true, slot: slot}
		// A counted call may have run until now.
		if r.calls[c.id] = append(r.calls[c.id], c); age == retryAge && now.Sub(k.at) < attemptAge {
			k.at = now
		}
		r.begin(c).settle(awaited, k.at)
	}
	return r, nil
}

func (r *recall) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.marks.close()
}

// counted begins an attempt that its sender says is a retry, or with 0 the first.
//
// A retry does not name its call, and several may have had the same request. It goes to
// one that awaits a retry, so an error that was received never turns into the answer of
// an equal call. Failing that, an answer was lost unnoticed, most likely the newest.
func (r *recall) counted(request uint64, retries int, now time.Time) *attempt {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forget(now)
	var best *call
	if retries > 0 {
		for _, c := range r.calls[request] {
			if c.retries < retries && (best == nil || c.likelier(best)) {
				best = c
			}
		}
	}
	if best == nil {
		best = r.add(request, request)
	}
	best.retries = retries
	return r.begin(best)
}

// likelier reports whether a retry belongs to c rather than to an older call.
func (c *call) likelier(older *call) bool {
	if (c.state == awaited) != (older.state == awaited) {
		return c.state == awaited
	}
	return c.retries >= older.retries
}

// keyed begins an attempt under an Idempotency-Key. It returns nil if that key has come
// with another request.
func (r *recall) keyed(key, request uint64, now time.Time) *attempt {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forget(now)
	switch earlier := r.calls[key]; {
	case len(earlier) == 0:
		return r.begin(r.add(key, request))
	case earlier[0].request == request:
		return r.begin(earlier[0])
	}
	return nil
}

func (r *recall) add(id, request uint64) *call {
	if equal := r.calls[id]; len(equal) >= maxEqual {
		for _, spare := range []state{delivered, awaited} {
			if i := slices.IndexFunc(equal, func(c *call) bool { return c.state == spare }); i >= 0 {
				r.drop(equal[i])
				break
			}
		}
	}
	c := &call{turn: make(chan struct{}, 1), id: id, request: request}
	r.calls[id] = append(r.calls[id], c)
	return c
}

func (r *recall) begin(c *call) *attempt {
	c.state, c.latest = running, &attempt{call: c, from: r}
	return c.latest
}

// settle says how an attempt ended. Call it before the sender can hear of that.
func (a *attempt) settle(s state, now time.Time) {
	r := a.from
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if a.latest == a {
		a.state, a.settled = s, now
		r.settled = append(r.settled, a)
	}
}

// mark says whether a later process must not pay for a retry of the call.
func (a *attempt) mark(paid bool, now time.Time) {
	r := a.from
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !paid {
		r.unmark(a.call)
	} else if a.slot == 0 && a.latest != nil {
		a.slot = r.marks.set(mark{a.id, a.request, now})
	}
}

// answered says that the sender has its final answer. It will not retry then, unless it
// has an Idempotency-Key, or has given this attempt up for a later one.
func (a *attempt) answered() {
	r := a.from
	if r == nil || r.age != retryAge {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if a.latest == a && a.state == delivered {
		r.unmark(a.call)
	}
}

func (r *recall) unmark(c *call) {
	if c.slot != 0 {
		r.marks.clear(c.slot)
		c.slot = 0
	}
}

func (r *recall) forget(now time.Time) {
	for len(r.settled) > 0 && (len(r.settled) >= maxRecalled || now.Sub(r.settled[0].settled) > r.age) {
		if a := r.settled[0]; a.latest == a {
			r.drop(a.call)
		}
		r.settled[0], r.settled = nil, r.settled[1:]
	}
}

func (r *recall) drop(c *call) {
	r.unmark(c)
	equal := r.calls[c.id]
	i := slices.Index(equal, c)
	if c.latest, r.calls[c.id] = nil, slices.Delete(equal, i, i+1); len(equal) == 1 {
		delete(r.calls, c.id)
	}
}

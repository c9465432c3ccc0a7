package tabs

import (
	"context"
	"crypto/sha256"
	"net/http"
	"slices"
	"time"

	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// A tab is the agent's copy of what the gateway keeps. The Spender's lock guards it.
type tab struct {
	lane    *lane
	terms   *gatewayapi.Terms
	use     client.ID
	sinceMs int64
	amount  uint64
	// The tab takes calls for life, until ends, unless it has had none for idle. All three
	// stop a little short of the gateway's.
	life, idle time.Duration
	ends       time.Time

	// settled sums the costs of the calls that have ended, and flying the maxima of the rest.
	settled, flying uint64
	calls           uint64
	inFlight        int
	lastUsed        time.Time
	timer           *time.Timer
	// A retired tab gets no further call, and a finished one has been told to close.
	retired, finished bool
}

func (t *tab) free() uint64 { return t.amount - min(t.settled+t.flying, t.amount) }

func (t *tab) stale(now time.Time) bool {
	return now.After(t.ends) || t.calls == gatewayapi.MaxTabCalls || (t.inFlight == 0 && now.Sub(t.lastUsed) >= t.idle)
}

func (t *tab) slip(call uint64, binding [sha256.Size]byte) string {
	slip := gatewayapi.Slip{SinceMs: t.sinceMs, Use: t.use, Call: call, Binding: binding}
	copy(slip.Signature[:], voi.Sign(voi.PrivateKey(t.lane.opts.Key), slip.Signed(t.terms.ChainID)))
	return slip.String()
}

// settle ends a call that take began.
func (t *tab) settle(maximum, cost uint64) {
	l, now := t.lane, time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	t.flying, t.inFlight, t.lastUsed = t.flying-maximum, t.inFlight-1, now
	t.settled += min(cost, authz.MaxAmount-t.settled)
	l.demand -= maximum
	l.pace.add(now, cost)
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
	if t.retired && t.inFlight == 0 {
		t.finish()
	}
}

// expire runs when the tab may have become stale.
func (t *tab) expire() {
	t.lane.mu.Lock()
	defer t.lane.mu.Unlock()
	if t.stale(time.Now()) {
		t.retire()
	} else if !t.retired {
		t.timer.Reset(t.idle / 8)
	}
}

// drop is retire for a caller without the lock.
func (t *tab) drop() {
	t.lane.mu.Lock()
	defer t.lane.mu.Unlock()
	t.retire()
}

// retire closes the tab once its calls have ended, as one on its way would be declined.
func (t *tab) retire() {
	if l := t.lane; !t.retired {
		t.retired = true
		t.timer.Stop()
		l.tabs = slices.DeleteFunc(l.tabs, func(other *tab) bool { return other == t })
		l.counts.OpenTabs--
	}
	if t.inFlight == 0 {
		t.finish()
	}
}

func (t *tab) finish() {
	if !t.finished {
		t.finished = true
		t.lane.chore(t.close)
	}
}

func (t *tab) close(ctx context.Context) {
	slip := http.Header{gatewayapi.TabHeader: {t.slip(0, [sha256.Size]byte{})}}
	_, _ = ask(ctx, t.lane.Spender, http.MethodDelete, "", slip, new(gatewayapi.Opened)) // the gateway closes an idle tab by itself
}

package tabs

import (
	"context"
	"slices"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

const (
	// A tab is sized to last for horizon at the lane's pace.
	horizon = 5 * time.Second
	// lead is how long before a tab runs out the next is opened, if opening is quick.
	lead = time.Second
	// maxOpen bounds a lane's tabs, within the gateway's limit for an agent.
	maxOpen = 4
	// rest is how long a lane makes single calls after it could open no tab.
	rest = 2 * time.Second
)

type laneKey struct{ resource, action string }

// A lane has the tabs of one permission. The Spender's lock guards it.
type lane struct {
	*Spender
	laneKey
	grant *client.Grant
	// tabs are open, the oldest first.
	tabs []*tab
	// demand sums the maxima of the calls that wait for a tab or are on one.
	demand uint64
	pace   pace
	// opening is nil unless a tab is being opened, and took is how long the last one took.
	opening chan struct{}
	took    time.Duration
	// changed is closed when a tab may have gained room.
	changed      chan struct{}
	restingUntil time.Time
	// tight says that the budget had no room for the last tab or call that was tried.
	tight bool
}

func (s *Spender) laneOf(grant *client.Grant) *lane {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := laneKey{grant.Resource, grant.Action}
	if s.lanes[key] == nil {
		s.lanes[key] = &lane{Spender: s, laneKey: key, grant: grant}
	}
	l := s.lanes[key]
	if grant.Epoch > l.grant.Epoch {
		l.grant = grant
	}
	return l
}

func (l *lane) standing() (grant *client.Grant, tight bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.grant, l.tight
}

func (l *lane) renewed(grant *client.Grant) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if (laneKey{grant.Resource, grant.Action}) == l.laneKey {
		l.grant = grant
	}
}

func (l *lane) tighten() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tight = true
}

// take sets a call's maximum aside on a tab, and gives the call its number. It returns
// nil if the call is to pay for itself.
func (l *lane) take(ctx context.Context, terms *gatewayapi.Terms, maximum uint64) (*tab, uint64) {
	limit := min(terms.Meter.Tabs.MaxAmount, authz.MaxAmount/(2*share))
	if l.opts.MaxTab > 0 {
		limit = min(limit, l.opts.MaxTab)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// The sum of many maxima must not overflow.
	if l.grant.OneShot() || maximum > limit/2 || l.demand > authz.MaxAmount {
		return nil, 0
	}
	l.demand += maximum
	for ctx.Err() == nil {
		now := time.Now()
		t := l.pick(now, maximum)
		if t != nil {
			t.flying, t.inFlight, t.calls = t.flying+maximum, t.inFlight+1, t.calls+1
		}
		if l.opening == nil && !l.closed && now.After(l.restingUntil) && len(l.tabs) < maxOpen && (t == nil || l.runningOut(now)) {
			l.startOpening(terms, min(l.size(now, maximum), limit), max(2*maximum, 1))
		}
		if t != nil {
			return t, t.calls
		}
		if l.opening == nil {
			break
		}
		if l.changed == nil {
			l.changed = make(chan struct{})
		}
		opening, changed := l.opening, l.changed
		l.mu.Unlock()
		select {
		case <-opening:
		case <-changed:
		case <-ctx.Done():
		}
		l.mu.Lock()
	}
	l.demand -= maximum
	return nil, 0
}

// pick returns the oldest tab with room, and retires those that it passes over.
func (l *lane) pick(now time.Time, maximum uint64) *tab {
	for i := 0; i < len(l.tabs); {
		switch t := l.tabs[i]; {
		case t.stale(now):
			t.retire()
		case t.free() >= maximum && t.settled < t.amount:
			// Should that tab be too old or small to go on, its rest is better back in the budget.
			for _, older := range slices.Clone(l.tabs[:i]) {
				if older.amount-min(older.settled, older.amount) < t.amount/4 {
					older.retire()
				}
			}
			return t
		case t.inFlight == 0:
			t.retire()
		default:
			i++
		}
	}
	return nil
}

// runningOut reports whether the tabs will be full or too old before another could be opened.
func (l *lane) runningOut(now time.Time) bool {
	ahead := max(lead, 2*l.took)
	var left float64
	for _, t := range l.tabs {
		// A tab that no call has reached yet is the next one.
		if t.calls == 0 {
			return false
		}
		if t.ends.Sub(now) > min(ahead, t.life/2) && t.calls < gatewayapi.MaxTabCalls*7/8 {
			left += float64(t.amount - min(t.settled, t.amount))
		}
	}
	return left < float64(l.demand)+l.pace.at(now)*ahead.Seconds()
}

// size has room for twice the calls that are under way, and for the horizon's costs.
func (l *lane) size(now time.Time, maximum uint64) uint64 {
	wanted := max(2*float64(l.demand), 4*float64(maximum), 1) + l.pace.at(now)*horizon.Seconds()
	return uint64(min(wanted, authz.MaxAmount))
}

func (l *lane) startOpening(terms *gatewayapi.Terms, size, least uint64) {
	done, began := make(chan struct{}), time.Now()
	l.opening = done
	l.chore(func(ctx context.Context) {
		t, err := l.open(ctx, terms, size, least)
		l.mu.Lock()
		l.opening = nil
		if t != nil {
			l.took, l.tight = time.Since(began), false
			l.add(t)
		} else {
			l.restingUntil, l.tight = time.Now().Add(rest), err == nil
		}
		closed := l.closed
		l.mu.Unlock()
		close(done)
		if err != nil {
			// The gateway may be another one by now.
			l.quotes.Purge()
			l.opts.Log.Warn("could not open a tab, so calls pay for themselves", "reason", err.Error())
		} else if t != nil && closed {
			t.close(ctx)
		}
	})
}

func (l *lane) add(t *tab) {
	if l.counts.Tabs++; l.closed {
		return
	}
	l.counts.OpenTabs++
	l.tabs, t.lastUsed = append(l.tabs, t), time.Now()
	t.timer = time.AfterFunc(t.idle, t.expire)
}

func (l *lane) retireAll() {
	for len(l.tabs) > 0 {
		l.tabs[0].retire()
	}
}

// shut does not wait for the calls under way: the gateway does, before it charges.
func (l *lane) shut() {
	for _, t := range slices.Clone(l.tabs) {
		t.retire()
		t.finish()
	}
}

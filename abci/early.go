package abci

import (
	"bytes"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// An early command is kept until it is this old, and has seen this many blocks.
	keepFor, keepBlocks = 10 * time.Second, 2
	// maxExpected is the room for those that a pending command will make valid, and
	// maxUnknown for the rest, which any key can sign.
	maxExpected, maxUnknown = 1024, 256
	// maxPerSigner is one key's part of either.
	maxPerSigner = 32
)

// A lobby keeps the places of commands that a later block may make valid. A node
// that is one block behind would otherwise refuse the first to come with a fresh
// epoch or reservation, and admit its rival a moment later.
type lobby struct {
	// vetted counts the signatures that reports have checked since the last commit.
	vetted atomic.Int64

	mu sync.Mutex
	// pending has, by id, the owners' and admins' commands that the pool holds or
	// that were proposed at this height. The shares bound it.
	pending map[string]*authz.Command
	guests  []*guest
	byID    map[string]*guest
	// taken counts guests by party and by signer, and under "" all that are expected.
	taken map[string]int
}

type guest struct {
	*authz.Command
	since time.Time
	// Once it is kept, these belong to the consensus goroutine. tried has the ids of
	// the pending epochs that its witness has been checked against.
	blocks int
	tried  map[string]bool

	// The lobby's lock guards these. counts are its keys in taken.
	place  *fairmempool.Place
	counts []string
}

const unknownParty = "unknown"

func newLobby() *lobby {
	return &lobby{pending: map[string]*authz.Command{}, byID: map[string]*guest{}, taken: map[string]int{}}
}

// note is shown each command that is admitted or proposed.
func (l *lobby) note(c *authz.Command) {
	if c.Body.GetPublish() != nil || c.Body.GetGovern() != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.pending[string(c.ID)] = c
	}
}

// upcoming returns the pending commands that match and that would succeed if they
// executed now. A former owner's or admin's is publishable, but is not among them.
func (a *App) upcoming(state authz.Reader, matches func(*pb.Command) bool) (found []*authz.Command) {
	a.lobby.mu.Lock()
	for _, c := range a.lobby.pending {
		if matches(c.Body) {
			found = append(found, c)
		}
	}
	a.lobby.mu.Unlock()
	return slices.DeleteFunc(found, func(c *authz.Command) bool { return a.opts.Genesis.Machine().Screen(state, c) != nil })
}

// restoring reports whether a pending change would restore a policy.
func (a *App) restoring(state authz.Reader, policy string) bool {
	return len(a.upcoming(state, func(c *pb.Command) bool { return slices.Contains(c.GetGovern().GetRestore(), policy) })) > 0
}

// expects reports whether a command that this node holds would make c valid. It
// skips the epochs in tried, and adds those that it checks.
func (a *App) expects(state authz.Reader, c *authz.Command, tried map[string]bool) bool {
	permit := c.Body.GetClaim()
	if reserve := c.Body.GetReserve(); reserve != nil {
		permit = reserve.Permit
	}
	if permit != nil {
		epochs := a.upcoming(state, func(next *pb.Command) bool {
			return next.GetPublish().GetPolicy() == permit.Policy && next.GetPublish().Number == permit.Epoch
		})
		return slices.ContainsFunc(epochs, func(e *authz.Command) bool {
			fresh := !tried[string(e.ID)]
			tried[string(e.ID)] = true
			return fresh && authz.VAuth(a.opts.Genesis.Doc.ChainID, e.Body.GetPublish(), c.Signer(), permit)
		})
	}
	pending := a.pool.Get(string(slices.Concat(c.Body.GetUse().GetReservation(), c.Body.GetRelease().GetReservation())))
	if pending == nil {
		return false
	}
	reserve, _, err := a.ledger.CommandOf(pending.ID, pending.Tx)
	return err == nil && reserve.Body.GetReserve() != nil && bytes.Equal(wire.Encode(reserve.Holder()), wire.Encode(c.Holder()))
}

// keep takes over a command's place, if there is room. party is the owner whose
// room an expected command takes, or else unknownParty.
func (l *lobby) keep(g *guest, party string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if kept := l.byID[string(g.ID)]; kept != nil {
		if g.place.Before(kept.place) {
			g.place, kept.place = kept.place, g.place
			kept.place.Park(kept.counts[0] != unknownParty)
		}
		if g.place != kept.place {
			g.place.Leave()
		}
		return true
	}
	if !l.seat(g, party) {
		return false
	}
	l.guests, l.byID[string(g.ID)] = append(l.guests, g), g
	return true
}

// seat moves a guest to a party's room, if it fits. The caller holds the lock.
func (l *lobby) seat(g *guest, party string) bool {
	counts, room := []string{party, party + string(g.Signer())}, maxUnknown
	if party != unknownParty {
		// An owner may take as much as is still free, so the next always fits.
		counts, room = append(counts, ""), maxExpected-l.taken[""]
	}
	if l.taken[party] >= room || l.taken[counts[1]] >= maxPerSigner {
		return false
	}
	l.unseat(g)
	g.counts = counts
	for _, key := range counts {
		l.taken[key]++
	}
	g.place.Park(party != unknownParty)
	return true
}

func (l *lobby) unseat(g *guest) {
	for _, key := range g.counts {
		if l.taken[key]--; l.taken[key] == 0 {
			delete(l.taken, key)
		}
	}
}

// promote moves an unknown guest among the expected, if it fits there.
func (l *lobby) promote(g *guest, party string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seat(g, party)
}

// turn begins a height. It forgets the pending commands that the pool lacks, and
// returns the guests.
func (l *lobby) turn(pool *fairmempool.Pool) []*guest {
	l.vetted.Store(0)
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.pending, func(id string, _ *authz.Command) bool { return !pool.Has(id) })
	return slices.Clone(l.guests)
}

// find returns a guest's place, and whether it is among the expected.
func (l *lobby) find(g *guest) (place *fairmempool.Place, expected bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return g.place, g.counts[0] != unknownParty
}

// dismiss lets guests go, and ends the places that were not taken up.
func (l *lobby) dismiss(gone []*guest) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, g := range gone {
		g.place.Leave()
		l.unseat(g)
		delete(l.byID, string(g.ID))
	}
	l.guests = slices.DeleteFunc(l.guests, func(g *guest) bool { return l.byID[string(g.ID)] == nil })
}

// admitEarly checks what the last block has made valid, and drops the guests that
// have waited too long. It ends before the next report, which so misses none of it.
func (a *App) admitEarly() error {
	view, now := a.ledger.Store().View(), a.opts.Now()
	var gone []*guest
	for _, g := range a.lobby.turn(a.pool) {
		if g.blocks++; !a.stays(view, g) || g.blocks >= keepBlocks && now.Sub(g.since).Abs() > keepFor {
			gone = append(gone, g)
		}
	}
	a.lobby.dismiss(gone)
	return view.Err()
}

// stays admits a guest if it can, and reports whether it has to wait on: because it
// is still early, its policy is suspended, or the pool has no room.
func (a *App) stays(state authz.Reader, g *guest) bool {
	place, expected := a.lobby.find(g)
	if authz.Early(state, g.Command) {
		if !expected && a.expects(state, g.Command, g.tried) {
			a.lobby.promote(g, a.room.describe(state, g.Command).Parties[0])
		}
		return true
	}
	res := a.check(place.ID(), &arrival{app: a, tx: g.Tx, place: place})
	if res.IsOK() && a.opts.Spread != nil {
		a.opts.Spread(g.Tx)
	}
	return res.Code == authz.Busy.Code()
}

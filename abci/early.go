package abci

import (
	"bytes"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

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
	// pendingEpochs is how many epochs on their way are remembered.
	pendingEpochs = 256
)

// A lobby keeps the places of commands that a later block may make valid. A node
// that is one block behind would otherwise refuse the first to come with a fresh
// epoch or reservation, and admit its rival a moment later.
type lobby struct {
	// epochs are those of publishable commands, by the key of their fact.
	epochs *lru.Cache[string, *pb.Epoch]

	mu     sync.Mutex
	guests []*guest
	byID   map[string]*guest
	// taken counts guests by party and by signer, and under "" all that are expected.
	taken map[string]int
}

type guest struct {
	*authz.Command
	place  *fairmempool.Place
	since  time.Time
	blocks int
	// counts are its keys in taken.
	counts []string
}

const unknownParty = "unknown"

func newLobby() *lobby {
	l := &lobby{byID: map[string]*guest{}, taken: map[string]int{}}
	l.epochs, _ = lru.New[string, *pb.Epoch](pendingEpochs) // fails only for size 0
	return l
}

// note is shown each command that is found publishable.
func (l *lobby) note(c *authz.Command) {
	if e := c.Body.GetPublish(); e != nil {
		l.epochs.Add(authz.EpochKey(e.Policy, e.Number), e)
	}
}

// expects reports whether a command that this node holds would make c valid.
func (a *App) expects(c *authz.Command) bool {
	permit := c.Body.GetClaim()
	if reserve := c.Body.GetReserve(); reserve != nil {
		permit = reserve.Permit
	}
	if permit != nil {
		epoch, ok := a.lobby.epochs.Get(authz.EpochKey(permit.Policy, permit.Epoch))
		return ok && authz.VAuth(a.opts.Genesis.Doc.ChainID, epoch, c.Signer(), permit)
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
func (l *lobby) keep(c *authz.Command, place *fairmempool.Place, party string, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if g := l.byID[string(c.ID)]; g != nil {
		if place.Before(g.place) {
			place, g.place = g.place, place
			g.place.Park(g.counts[0] != unknownParty)
		}
		place.Leave()
		return true
	}
	g := &guest{Command: c, place: place, since: now, counts: []string{party, party + string(c.Signer())}}
	room := maxUnknown
	if party != unknownParty {
		// An owner may take as much as is still free, so the next always fits.
		g.counts, room = append(g.counts, ""), maxExpected-l.taken[""]
	}
	if l.taken[party] >= room || l.taken[g.counts[1]] >= maxPerSigner {
		return false
	}
	place.Park(party != unknownParty)
	l.guests, l.byID[string(c.ID)] = append(l.guests, g), g
	for _, key := range g.counts {
		l.taken[key]++
	}
	return true
}

// release returns the guests that a new state no longer finds early, and drops
// those that have waited too long.
func (l *lobby) release(state authz.Reader, now time.Time) (ready []*guest) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.guests = slices.DeleteFunc(l.guests, func(g *guest) bool {
		switch g.blocks++; {
		case !authz.Early(state, g.Command):
			ready = append(ready, g)
		case g.blocks >= keepBlocks && now.Sub(g.since).Abs() > keepFor:
			g.place.Leave()
		default:
			return false
		}
		delete(l.byID, string(g.ID))
		for _, key := range g.counts {
			if l.taken[key]--; l.taken[key] == 0 {
				delete(l.taken, key)
			}
		}
		return true
	})
	return ready
}

// admitEarly checks what the last block has made valid. It ends before the next
// report, which so misses none of it.
func (a *App) admitEarly() error {
	view := a.ledger.Store().View()
	for _, g := range a.lobby.release(view, a.opts.Now()) {
		(&arrival{app: a, tx: g.Tx, place: g.place}).check()
	}
	return view.Err()
}

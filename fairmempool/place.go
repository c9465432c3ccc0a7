package fairmempool

import (
	"crypto/sha256"
	"time"
)

// A Place is the position in line of a transaction that has been read and not
// yet checked. Reports count it as a command, so checks may take any time, and
// end in any order. Every place must end with Admit or Leave.
type Place struct {
	pool *Pool
	id   string
	tx   []byte

	// The clock's lock guards these.
	stamp int64
	state placeState
	// claim is what the transaction says of itself, once a report has asked. It
	// belongs to the goroutine that reports.
	claim     *Command
	described bool
}

type placeState int

const (
	checking placeState = iota
	expected
	parked
)

// Arrive fixes a transaction's place, and waits for nothing. at is when the
// machine received it, or zero for now.
func (p *Pool) Arrive(tx []byte, at time.Time) *Place {
	id := sha256.Sum256(tx)
	place := &Place{pool: p, id: string(id[:]), tx: tx}
	p.clock.mu.Lock()
	defer p.clock.mu.Unlock()
	place.stamp, p.clock.places[place] = p.clock.stampAt(at), struct{}{}
	return place
}

// ID returns the raw SHA-256 of the transaction.
func (pl *Place) ID() string { return pl.id }

// Admit is Pool.Admit at this place. If the pool has the command, it keeps the
// earlier of the two. The place stays if the error is ErrBusy.
func (pl *Place) Admit(c *Command) error {
	p := pl.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.room(c); err != nil {
		return err
	}
	pl.Leave()
	return p.admit(c, pl.stamp)
}

// Leave gives the place up. It does nothing if the place has ended.
func (pl *Place) Leave() {
	pl.pool.clock.mu.Lock()
	defer pl.pool.clock.mu.Unlock()
	delete(pl.pool.clock.places, pl)
}

// Park keeps the place of a command that a later block may make valid. It holds
// no rival meanwhile, since anyone can make such a command. If it is known that
// it will be valid, it does keep deadlines from passing.
func (pl *Place) Park(known bool) {
	pl.pool.clock.mu.Lock()
	defer pl.pool.clock.mu.Unlock()
	if pl.state = parked; known {
		pl.state = expected
	}
}

// Before reports whether a place is earlier than another.
func (pl *Place) Before(other *Place) bool {
	pl.pool.clock.mu.Lock()
	defer pl.pool.clock.mu.Unlock()
	return pl.stamp < other.stamp
}

// A comer is a place as a report sees it.
type comer struct {
	id    string
	stamp int64
	state placeState
	// claim is nil for a transaction that is no undecided command.
	claim *Command
}

// cut takes a stamp, and returns it with the places before it. Whatever arrived
// earlier is then among those, or in the pool, or refused.
func (p *Pool) cut() (stamp int64, comers []comer) {
	var places []*Place
	p.clock.mu.Lock()
	stamp = p.clock.stampAt(time.Time{})
	for place := range p.clock.places {
		if place.state != parked {
			places, comers = append(places, place), append(comers, comer{id: place.id, stamp: place.stamp, state: place.state})
		}
	}
	p.clock.mu.Unlock()
	for i, place := range places {
		if !place.described {
			place.claim, place.described = p.describe(place.id, place.tx), true
		}
		comers[i].claim = place.claim
	}
	return stamp, comers
}

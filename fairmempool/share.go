package fairmempool

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
)

// ErrBusy means that a share or a quota has no room for a command.
var ErrBusy = errors.New("busy")

type busyError string

func (e busyError) Error() string { return string(e) }
func (e busyError) Unwrap() error { return ErrBusy }

// counts has no key that counts zero.
type counts map[string]int

func (m counts) add(key string, by int) {
	if by < 0 && m[key] == -by {
		delete(m, key)
	} else {
		m[key] += by
	}
}

// addKeys counts c's places under each key that it holds exclusively, or with
// sign -1 takes them out.
func (m counts) addKeys(c *Command, sign int) {
	for i, key := range c.Exclusive {
		if !slices.Contains(c.Exclusive[:i], key) {
			m.add(key, sign*c.weight())
		}
	}
}

// fit says why c does not fit a share of which total places are taken, and so
// many under each key.
func (l Limits) fit(c *Command, total int, keys counts) error {
	// At the head of the line it would stop all that is behind it for ever.
	if c.weight() > l.MaxExecute {
		return busyError(fmt.Sprintf("the command takes %d places, and a block executes %d", c.weight(), l.MaxExecute))
	}
	if total+c.weight() > l.Share {
		return busyError("the validator's share of " + strconv.Itoa(l.Share) + " places is full")
	}
	for _, key := range c.Exclusive {
		if keys[key]+c.weight() > l.KeyShare {
			return busyError("the validator's share of " + strconv.Itoa(l.KeyShare) + " places among rivals is full")
		}
	}
	return nil
}

// A share is what one validator has in line, as a block adds to it. No key can
// be over its limit while the total is not, so keys is nil until then.
type share struct {
	limits Limits
	total  int
	taken  []*Command
	keys   counts
}

func (l Line) shareOf(publisher string, limits Limits) *share {
	s := &share{limits: limits}
	for _, w := range l {
		if w.Publisher == publisher {
			s.total, s.taken = s.total+w.weight(), append(s.taken, w.Command)
		}
	}
	return s
}

// take adds c to the share, or returns an ErrBusy.
func (s *share) take(c *Command) error {
	if s.keys == nil && s.total+c.weight() > s.limits.KeyShare {
		s.keys = make(counts, 2*len(s.taken))
		for _, earlier := range s.taken {
			s.keys.addKeys(earlier, 1)
		}
	}
	if err := s.limits.fit(c, s.total, s.keys); err != nil {
		return err
	}
	if s.total += c.weight(); s.keys == nil {
		s.taken = append(s.taken, c)
	} else {
		s.keys.addKeys(c, 1)
	}
	return nil
}

// usage is how much of this validator's share, lanes and quotas its pool has
// promised.
type usage struct {
	total int
	// present counts the commands of each narrowest party.
	keys, quotas, present counts
	lanes                 map[*Lane]*laneUsage
}

func newUsage() *usage {
	return &usage{keys: counts{}, quotas: counts{}, present: counts{}, lanes: map[*Lane]*laneUsage{}}
}

// add counts an entry in, or with sign -1 out.
func (u *usage) add(e *entry, sign int) {
	u.total += sign * e.weight()
	u.keys.addKeys(e.Command, sign)
	for _, q := range e.Quotas {
		u.quotas.add(q.Key, sign)
	}
	if sign > 0 {
		e.lane, _ = u.lane(e.Command) // what is already promised needs no room
	}
	if e.lane == nil {
		return
	}
	if u.lanes[e.lane] == nil {
		u.lanes[e.lane] = &laneUsage{keys: counts{}, ordinary: counts{}, parties: counts{}}
	}
	if u.lanes[e.lane].add(e.Command, sign); len(e.Parties) > 0 {
		u.present.add(e.Parties[len(e.Parties)-1], sign)
	}
}

func (u *usage) room(c *Command, limits Limits) error {
	if err := limits.fit(c, u.total, u.keys); err != nil {
		return err
	}
	for _, q := range c.Quotas {
		if u.quotas[q.Key] >= q.Max {
			return busyError("the limit of " + strconv.Itoa(q.Max) + " undecided commands for " + q.Key + " is reached")
		}
	}
	_, err := u.lane(c)
	return err
}

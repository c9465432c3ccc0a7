package tests

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
)

func killLosesNothing(t *testing.T) {
	c := newCluster(t)
	c.start(everyNode...)
	seed := faultSeed(t)
	w, random := newWorkload(openMarket(c), seed), rand.New(rand.NewPCG(seed, 0))
	one := func() []int { return []int{random.IntN(len(everyNode))} }
	w.during(func() {
		for range rounds(2, 1) {
			for _, victims := range [][]int{one(), everyNode} {
				w.progress(10 + random.IntN(20))
				// This is no wait for anything: it picks the moment within a block.
				time.Sleep(time.Duration(random.Int64N(int64(100 * time.Millisecond))))
				c.kill(victims...)
				c.start(victims...)
				c.reach(1, victims...)
			}
		}
		w.progress(20)
	})
	for _, victims := range [][]int{everyNode, one()}[:rounds(2, 1)] {
		w.keepsItsPlace(victims)
	}
	w.verify()
}

// keepsItsPlace kills nodes that hold admitted commands. Partitions keep those
// from being decided before their rivals have arrived.
func (m *market) keepsItsPlace(victims []int) {
	m.t.Helper()
	m.agree()
	victim, others := victims[0], allBut(victims[0])
	firsts, seconds := m.rivals(8)
	lonely, _ := m.rivals(4)
	m.partition()
	m.admit(firsts, everyNode...)
	m.admit(lonely, victim)
	m.kill(victims...)
	killed := time.Now().UnixMicro()

	// A node needs a peer to leave block sync, and two are no quorum.
	m.partition([]int{victim, others[0]}, others[1:])
	m.start(victims...)
	m.reach(1, everyNode...)
	m.admit(seconds, everyNode...)
	// Among three, every quorum needs the victim's report.
	m.partition([]int{victim, others[0], others[1]})
	for _, won := range m.decided(firsts, authz.Reserved) {
		stamps := m.reportsIn(m.block(victim, won.Height))[victim].Arrivals
		if !slices.ContainsFunc(stamps, func(stamp int64) bool { return stamp < killed }) {
			m.t.Fatalf("node %d was killed at %d, and reports the arrivals %v", victim, killed, stamps)
		}
	}
	m.heal()
	m.decided(seconds, authz.Conflict)
	m.decided(lonely, authz.Reserved)
}

//go:build released

package tests

import "testing"

func TestReleasedValidatorsRunBesideCurrentOnes(t *testing.T) {
	t.Parallel()
	c := foundByRelease(t)
	// Neither pair has two thirds, so every block needs both builds to agree.
	current.install(t, c.Settings[2].RootDir)
	current.install(t, c.Settings[3].RootDir)
	c.start(everyNode...)
	w := newWorkload(openMarket(c.cluster), faultSeed(t))
	w.during(func() {
		for i := range everyNode {
			c.awaitProposal(i)
			w.progress(20)
		}
		// Each build fetches from the other the blocks that it has missed.
		for _, i := range []int{0, 3} {
			c.kill(i)
			w.progress(20)
			c.start(i)
			c.awaitProposal(i)
		}
	})
	w.verify()

	// Every kind of command and fact goes through both state machines.
	n := &network{config: c.Client}
	trade(t, "certificate", current.install(t, n.newHome(t)), current.install(t, n.newHome(t)), released.install(t, c.userHome()))
	for _, b := range []build{released, current} {
		administer(t, b.install(t, c.home), "admin0", "admin1")
	}
	c.agree()
	for _, b := range []build{released, current} {
		mentions(t, expect(t, 0, b.install(t, c.home), "audit").stdout, "follow the rules")
	}
}

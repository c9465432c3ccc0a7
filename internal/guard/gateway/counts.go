package gateway

import "sync"

// Counts are what a gateway with a meter has done since it started.
type Counts struct {
	// Calls were dispatched. Of those, Unreported had an answer that did not say what
	// it cost, and Unknown had none.
	Calls, Unreported, Unknown uint64
	// Abandoned uses grew too old without a call.
	Abandoned uint64
	// Charges are on chain. Cost is their sum, and Overage the part above their uses' amounts.
	Charges, Cost, Overage uint64
	RefusedCharges         uint64
	// Closing is how many uses are closed now, and await their charge's verdict.
	Closing int
	// Tabs were opened. OpenTabs take calls now, and TabAmount sums their amounts.
	Tabs, TabAmount uint64
	OpenTabs        int
}

type counter struct {
	mu     sync.Mutex
	counts Counts
	// outcomes count what agents were told.
	outcomes map[string]uint64
}

func (c *counter) add(change func(*Counts)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.counts)
}

func (c *counter) told(outcome string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.outcomes[outcome]++
}

// Counts returns the counts as they stand.
func (g *Gateway) Counts() Counts {
	g.counter.mu.Lock()
	defer g.counter.mu.Unlock()
	return g.counter.counts
}

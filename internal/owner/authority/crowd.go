package authority

import (
	"sync"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
)

const (
	// askLasts is how long an agent is expected to come and take what it asked for.
	// It outlasts a request's wait for its turn.
	askLasts = maxWait + 10*time.Second
	// maxAsks bounds the agents that are remembered for one budget.
	maxAsks = 4096
)

// A crowd remembers what agents have lately asked of each budget. A ceiling with room
// for only one of them would be overtaken at once by the rest, again and again.
type crowd struct {
	mu   sync.Mutex
	asks map[client.ID]map[string]ask
}

type ask struct {
	amount uint64
	height int64
	at     time.Time
}

// join replaces the agent's earlier ask, unless the same block refused both: then
// they are calls that run side by side.
func (c *crowd) join(budget client.ID, r *authorityapi.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.asks == nil {
		c.asks = map[client.ID]map[string]ask{}
	}
	if c.asks[budget] == nil {
		c.asks[budget] = map[string]ask{}
	}
	amount := max(r.Amount, 1)
	earlier, known := c.asks[budget][string(r.Agent)]
	if r.Height != 0 && r.Height == earlier.height {
		amount = min(amount+earlier.amount, authz.MaxAmount)
	}
	if known || len(c.asks[budget]) < maxAsks {
		c.asks[budget][string(r.Agent)] = ask{amount, r.Height, time.Now()}
	}
}

// wants sums the asks that still last.
func (c *crowd) wants(budget client.ID) (total uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	since := time.Now().Add(-askLasts)
	for agent, a := range c.asks[budget] {
		if a.at.Before(since) {
			delete(c.asks[budget], agent)
		} else {
			total = min(total+a.amount, authz.MaxAmount)
		}
	}
	return total
}

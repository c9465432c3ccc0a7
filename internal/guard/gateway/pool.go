package gateway

import (
	"net/http"
	"slices"
	"sync"
	"time"
)

// keptFor is far below any server's time for an idle connection. A request that meets
// the upstream's hanging up on its way has an unknown outcome, so that must be rare.
const keptFor = time.Second

// A pool has the connections to the upstream that have just given a whole answer.
type pool struct {
	mu          sync.Mutex
	oldestFirst []kept
}

type kept struct {
	conn  *http.ClientConn
	since time.Time
}

// take returns the connection that was used last, or nil.
func (p *pool) take() *http.ClientConn {
	p.drop(keptFor)
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.oldestFirst) > 0 {
		last := len(p.oldestFirst) - 1
		conn := p.oldestFirst[last].conn
		// One that cannot be reserved has been closed by the upstream.
		if p.oldestFirst = slices.Delete(p.oldestFirst, last, last+1); conn.Reserve() == nil {
			return conn
		}
	}
	return nil
}

func (p *pool) put(conn *http.ClientConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.oldestFirst = append(p.oldestFirst, kept{conn, time.Now()})
}

// drop closes the connections that have been idle for that long.
func (p *pool) drop(idle time.Duration) {
	p.mu.Lock()
	n := 0
	for n < len(p.oldestFirst) && time.Since(p.oldestFirst[n].since) >= idle {
		n++
	}
	old := slices.Clone(p.oldestFirst[:n])
	p.oldestFirst = slices.Delete(p.oldestFirst, 0, n)
	p.mu.Unlock()
	for _, k := range old {
		_ = k.conn.Close() // the upstream may have been first
	}
}

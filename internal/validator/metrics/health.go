package metrics

import (
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
)

// Health is the answer of /healthz.
type Health struct {
	// Status is "ok", "fault", "catching_up", "stalled" or "starting".
	Status string `json:"status"`
	Reason string `json:"reason,omitzero"`
	Height int64  `json:"height"`
	// Warning is of trouble to come, and changes no status.
	Warning string `json:"warning,omitzero"`
}

// OK reports whether the node is following a live chain.
func (h Health) OK() bool { return h.Status == "ok" }

// Patience is three idle heights, each with a proposer that is absent.
func Patience(c *cmtconfig.ConsensusConfig) time.Duration {
	return 3 * (c.CreateEmptyBlocksInterval + c.TimeoutPropose + c.TimeoutCommit)
}

// Health says whether the node's answers are current.
func (m *Monitor) Health(n Node) Health {
	faulty, syncing := n.Faulty(), n.Syncing()
	_, warning := n.Disk()
	m.mu.Lock()
	defer m.mu.Unlock()
	silence, lag := m.now().Sub(m.progress), m.progress.Sub(m.state.Time)
	if -lag > n.Patience && warning == "" {
		warning = fmt.Sprintf("this node's clock is at least %s behind the chain's time", -lag.Round(time.Second))
	}
	is := func(status, reason string) Health { return Health{status, reason, m.state.Height, warning} }
	switch {
	case faulty:
		return is("fault", "the node is stopping; its log has the cause")
	case syncing:
		return is("catching_up", "the node is fetching the chain from its peers")
	case silence > n.Patience:
		return is("stalled", fmt.Sprintf("no block for %s: the node is cut off, or the validators have no quorum", silence.Round(100*time.Millisecond)))
	case !m.committed:
		return is("starting", "no block since the node started")
	// The first block bears the time of genesis, however long ago that was.
	case lag > n.Patience && m.state.Height > 1:
		return is("catching_up", fmt.Sprintf("the last block was %s old when it came: the node is behind, or its clock is ahead", lag.Round(100*time.Millisecond)))
	}
	return is("ok", "")
}

func (h Health) write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	if !h.OK() {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = json.NewEncoder(w).Encode(h) // fails only if the caller has gone
}

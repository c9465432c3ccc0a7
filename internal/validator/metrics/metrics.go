// Package metrics watches one node's application, and serves what it sees as
// Prometheus metrics and a health check. docs/monitoring.md describes both.
package metrics

import (
	"errors"
	"net/http"
	"sync"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// maxRejected bounds the rejected blocks that are remembered in one height.
	maxRejected = 1024
	maxScrapes  = 8
)

// rules are the values of fairmempool.Violation.Rule.
var rules = []string{"envelope", "report", "quorum", "order", "publisher", "publish", "share"}

// A Monitor is the observer of one node's application.
type Monitor struct {
	registry                       *prometheus.Registry
	refusals, rejections, verdicts *prometheus.CounterVec
	paths                          *prometheus.CounterVec
	batches                        prometheus.Histogram
	// names are those in genesis, by address. A name on chain goes before them.
	names map[string]string
	now   func() time.Time

	mu    sync.Mutex
	state abci.State
	held  int
	// progress is when the last block was committed here, or the node started.
	progress  time.Time
	committed bool
	rejected  map[string]bool
	// validators holds the current set, by address.
	validators map[string]*record
}

var _ abci.Observer = (*Monitor)(nil)

// New returns a monitor with a registry of its own, since nodes may share a
// process.
func New(genesis *config.Genesis) *Monitor {
	m := &Monitor{registry: prometheus.NewRegistry(), names: map[string]string{}, now: time.Now, rejected: map[string]bool{}}
	for _, v := range genesis.Doc.Validators {
		m.names[string(v.PubKey.Address())] = v.Name
	}
	with := promauto.With(m.registry)
	counter := func(name, help, label string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{label})
	}
	m.refusals = counter("fairbind_refusals_total", "Commands that CheckTx refused.", "outcome")
	m.rejections = counter("fairbind_rejected_proposals_total", "Proposed blocks that broke a rule.", "reason")
	m.verdicts = counter("fairbind_verdicts_total", "Commands decided on chain.", "outcome")
	m.paths = counter("fairbind_executed_total", "Commands decided on chain, by how they got there.", "path")
	m.paths.WithLabelValues("direct")
	m.paths.WithLabelValues("published")
	m.batches = with.NewHistogram(prometheus.HistogramOpts{
		Name: "fairbind_batch_size", Help: "Commands executed in each batch.", Buckets: prometheus.ExponentialBuckets(1, 2, 9),
	})
	// A series that first appears with the value 1 shows no increase to an alarm.
	for _, rule := range rules {
		m.rejections.WithLabelValues(rule)
	}
	for number := range pb.Outcome_name {
		if outcome := authz.Outcome(number); outcome != authz.Unknown {
			m.verdicts.WithLabelValues(outcome.String())
			if !outcome.OK() {
				m.refusals.WithLabelValues(outcome.String())
			}
		}
	}
	return m
}

// Opened implements abci.Observer.
func (m *Monitor) Opened(state abci.State) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advance(state)
}

func (m *Monitor) advance(state abci.State) {
	m.state, m.progress = state, m.now()
	m.follow(state)
	clear(m.rejected)
}

// Refused implements abci.Observer.
func (m *Monitor) Refused(outcome authz.Outcome) { m.refusals.WithLabelValues(outcome.String()).Inc() }

// Rejected implements abci.Observer.
func (m *Monitor) Rejected(block []byte, violation error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	v, ok := errors.AsType[*fairmempool.Violation](violation)
	if !ok || m.rejected[string(block)] {
		return
	}
	if len(m.rejected) == maxRejected {
		clear(m.rejected)
	}
	m.rejected[string(block)] = true
	m.rejections.WithLabelValues(v.Rule).Inc()
}

// Committed implements abci.Observer.
func (m *Monitor) Committed(state abci.State, d abci.Decision) {
	m.countVerdicts(d.Results)
	r := roundOf(d.Step)
	m.paths.WithLabelValues("direct").Add(float64(r.direct))
	m.paths.WithLabelValues("published").Add(float64(len(r.Execute) - r.direct))
	r.eachBatch(func(size int) { m.batches.Observe(float64(size)) })

	m.mu.Lock()
	defer m.mu.Unlock()
	m.advance(state)
	m.committed = true
	m.blame(d)
	// A block without reports says nothing new of what is held.
	if len(d.Step.Votes) > 0 {
		m.held = r.held()
		m.judge(r, d.LastCommit)
	}
}

func (m *Monitor) countVerdicts(results []*abcitypes.ExecTxResult) {
	counts := map[string]int{}
	for _, result := range results {
		for _, event := range result.Events {
			for _, attribute := range event.Attributes {
				if attribute.Key == "outcome" {
					counts[attribute.Value]++
				}
			}
		}
	}
	for outcome, n := range counts {
		m.verdicts.WithLabelValues(outcome).Add(float64(n))
	}
}

// A Node is what a monitor cannot learn by observing.
type Node struct {
	// Patience is the longest time that a live chain may go without a block.
	Patience time.Duration
	// Pool counts the admitted commands that no block has published.
	Pool func() int
	// StampsAhead is how far the node's stamps are ahead of its clock.
	StampsAhead func() time.Duration
	// Faulty reports whether the node has met a fault that will stop it.
	Faulty func() bool
	// Syncing reports whether the engine is fetching blocks or a snapshot.
	Syncing func() bool
	// Disk returns the bytes that are free, and a warning if they are few.
	Disk func() (free uint64, warning string)
	// Offence returns the latest height at which evidence shows a validator to be
	// faulty, or 0. The address is in hex.
	Offence func(address string) int64
}

// A Snapshot is a node's condition at one moment.
type Snapshot struct {
	Health
	BlockTime           time.Time
	Pool, Waiting, Held int
	DiskFree            uint64
	StampsAhead         time.Duration
	Charter             *pb.Charter
	// Validators are in order of name, then address.
	Validators []Validator
}

// Snapshot returns the figures that the metrics and the page both show.
func (m *Monitor) Snapshot(n Node) Snapshot {
	s := Snapshot{Health: m.Health(n), Pool: n.Pool(), StampsAhead: n.StampsAhead()}
	s.DiskFree, _ = n.Disk()
	m.mu.Lock()
	defer m.mu.Unlock()
	s.Height, s.BlockTime, s.Waiting, s.Held, s.Validators = m.state.Height, m.state.Time, m.state.Waiting, m.held, m.standings()
	s.Charter = m.state.Charter
	for i := range s.Validators {
		s.Validators[i].Offence = n.Offence(s.Validators[i].Address)
	}
	return s
}

// Serve adds /metrics and /healthz to a mux. Call it once.
func (m *Monitor) Serve(mux *http.ServeMux, n Node) {
	m.registry.MustRegister(collector{m, n})
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { m.Health(n).write(w) })
}

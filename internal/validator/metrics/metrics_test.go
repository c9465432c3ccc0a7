package metrics

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// watched is a chain with a monitor on node 0 alone. The net fails the test if
// that makes node 0 decide anything otherwise than the rest.
type watched struct {
	*abcitest.Net
	t               *testing.T
	policy          *abcitest.Policy
	monitor         *Monitor
	mux             *http.ServeMux
	faulty, syncing bool
}

func watch(t *testing.T) *watched {
	w := &watched{t: t, policy: abcitest.NewPolicy("ops", slices.Concat(abcitest.OneShot("r", "alice", "bob", "carol"), abcitest.OneShot("s", "dave"))...)}
	w.Net = abcitest.New(t, abcitest.Options{Special: map[int]abcitest.Builder{0: func(opts abci.Options) (abcitypes.Application, error) {
		w.monitor, w.mux = New(opts.Genesis), http.NewServeMux()
		w.monitor.now, opts.Observer = opts.Now, w.monitor
		app, err := abci.New(opts)
		w.monitor.Serve(w.mux, Node{
			Patience: time.Minute, StampsAhead: app.StampsAhead, Pool: func() int { return len(app.Unpublished()) },
			Faulty: func() bool { return w.faulty }, Syncing: func() bool { return w.syncing },
			Disk: func() (uint64, string) { return 1 << 40, "" }, Offence: func(string) int64 { return 0 },
		})
		return app, err
	}}})
	w.Run(w.policy.Publish())
	return w
}

func (w *watched) get(path string) *httptest.ResponseRecorder {
	res := httptest.NewRecorder()
	w.mux.ServeHTTP(res, httptest.NewRequestWithContext(w.t.Context(), http.MethodGet, path, nil))
	return res
}

func (w *watched) want(series string, value float64) {
	w.t.Helper()
	_, rest, _ := strings.Cut(w.get("/metrics").Body.String(), "\nfairbind_"+series+" ")
	text, _, _ := strings.Cut(rest, "\n")
	if got, err := strconv.ParseFloat(text, 64); err != nil || got != value {
		w.t.Errorf("%s is %q, want %v", series, text, value)
	}
}

// wantEach takes a value for each node.
func (w *watched) wantEach(name string, values ...float64) {
	w.t.Helper()
	for i, value := range values {
		w.want(fmt.Sprintf(`validator_%s{name="",validator="%X"}`, name, w.Nodes[i].Address), value)
	}
}

func TestACommandIsCountedAtEachStage(t *testing.T) {
	w := watch(t)
	alice, bob := w.policy.Reserve("alice", "r"), w.policy.Reserve("bob", "r")
	w.Send(alice, w.Nodes[:3]...)
	w.Send(bob)
	w.want("pool_commands", 2)
	w.Step(w.Nodes[3])
	w.Step(w.Nodes[3])
	w.want("pool_commands", 1)
	w.want("waiting_commands", 1)
	w.want("held_commands", 1)
	w.Settle()
	for series, value := range map[string]float64{
		"pool_commands": 0, "waiting_commands": 0, "held_commands": 0, "height": float64(w.Height() - 1),
		"last_block_timestamp_seconds":       float64(w.Chain[len(w.Chain)-1].Time.UnixMilli()) / 1e3,
		`verdicts_total{outcome="reserved"}`: 1, `verdicts_total{outcome="conflict"}`: 1, `verdicts_total{outcome="published"}`: 1,
		`verdicts_total{outcome="used"}`: 0, "batch_size_count": 3, "batch_size_sum": 3,
	} {
		w.want(series, value)
	}
	w.Nodes[0].CheckTx(w.policy.Reserve("carol", "r").Tx)
	w.Nodes[0].CheckTx([]byte("junk"))
	w.want(`refusals_total{outcome="conflict"}`, 1)
	w.want(`refusals_total{outcome="malformed"}`, 1)
}

func TestATieIsOneBatchAndOnlyRivalsAreCompared(t *testing.T) {
	w := watch(t)
	alice, bob, dave := w.policy.Reserve("alice", "r"), w.policy.Reserve("bob", "r"), w.policy.Reserve("dave", "s")
	w.Send(dave, w.Nodes[0])
	w.Send(alice, w.Nodes[:2]...)
	w.Send(bob)
	w.Send(alice, w.Nodes[2:]...)
	w.Send(dave, w.Nodes[1:]...)
	w.Settle()
	w.want(`batch_size_bucket{le="1"}`, 2)
	w.want(`batch_size_bucket{le="2"}`, 3)
	w.wantEach("comparisons_total", 1, 1, 1, 1)
	w.wantEach("disagreements_total", 0, 0, 1, 1)
}

func TestAbstainingAbsenceAndSkewAreToldApart(t *testing.T) {
	w := watch(t)
	w.Nodes[1].Skew = 3 * time.Second
	w.Send(w.policy.Reserve("alice", "r"))
	w.Send(w.policy.Reserve("bob", "r"))
	b := w.Nodes[0].Propose(w.LastCommit())
	w.Decide(b, w.Commit(b.Height, 0, w.Nodes[0].Extend(b, 0), w.Nodes[1].Extend(b, 0), w.Nodes[2].Sign(b.Height, 0, nil)))
	w.Settle()
	w.wantEach("reports_total", 2, 2, 2, 1)
	w.wantEach("abstentions_total", 0, 0, 1, 0)
	w.wantEach("missing_reports_total", 0, 0, 0, 1)
	w.wantEach("comparisons_total", 1, 1, 0, 0)
	w.wantEach("clock_offset_seconds", 0, 3, 0, 0)
}

func TestNothingIsCountedTwice(t *testing.T) {
	w := watch(t)
	w.Send(w.policy.Reserve("alice", "r"))
	w.Send(w.policy.Reserve("bob", "r"))
	w.Step(w.Nodes[1])

	bad := w.Nodes[1].Propose(w.LastCommit())
	slices.Reverse(bad.Txs[1:])
	for range 2 {
		if w.Nodes[0].Process(bad) {
			t.Fatal("a reordered block was accepted")
		}
	}
	w.want(`rejected_proposals_total{reason="order"}`, 1)
	bad.Txs[0] = []byte("junk")
	w.Nodes[0].Process(bad)
	w.want(`rejected_proposals_total{reason="envelope"}`, 1)

	good := w.Nodes[1].Propose(w.LastCommit())
	w.Vote(good, 0)
	w.Nodes[0].Finalize(good)
	w.want(`verdicts_total{outcome="reserved"}`, 0)
	w.Nodes[0].Restart()
	w.want("waiting_commands", 2)
	w.want("height", float64(good.Height-1))
	w.Decide(good, w.Vote(good, 1))
	w.want(`verdicts_total{outcome="reserved"}`, 1)
	w.want(`verdicts_total{outcome="published"}`, 0)
	w.wantEach("reports_total", 1, 1, 1, 1)
}

func TestADepartedValidatorLeavesNoSeries(t *testing.T) {
	w := watch(t)
	gone := w.Nodes[3]
	w.wantEach("power", 10, 10, 10, 10)
	change := abcitest.Govern(&pb.Govern{Sequence: 1, Validators: []*pb.Validator{{PublicKey: gone.Key.PubKey().Bytes()}}})
	if outcome := w.Run(change); outcome != authz.Governed {
		t.Fatal(outcome)
	}
	w.wantEach("reports_total", 2, 2, 2)
	if text := w.get("/metrics").Body.String(); strings.Contains(text, fmt.Sprintf("%X", gone.Address)) {
		t.Error(text)
	}
}

func TestHealth(t *testing.T) {
	w := watch(t)
	is := func(status string) {
		t.Helper()
		res, code, up := w.get("/healthz"), http.StatusServiceUnavailable, 0.0
		if status == "ok" {
			code, up = http.StatusOK, 1
		}
		var got Health
		if err := json.Unmarshal(res.Body.Bytes(), &got); err != nil || got.Status != status || res.Code != code || (got.Reason == "") != got.OK() {
			t.Fatalf("want %s, got %d %s", status, res.Code, res.Body)
		}
		w.want("healthy", up)
	}
	is("ok")
	w.Advance(59 * time.Second)
	is("ok")
	w.Advance(2 * time.Second)
	is("stalled")

	w.Nodes[0].Lagging = true
	w.Step(w.Nodes[1])
	w.Advance(2 * time.Minute)
	w.Nodes[0].CatchUp()
	is("catching_up")
	w.Step(w.Nodes[1])
	is("ok")

	w.Nodes[0].Restart()
	is("starting")
	w.Step(w.Nodes[1])
	is("ok")
	w.syncing = true
	is("catching_up")
	w.faulty = true
	is("fault")
}

func TestTheGuideNamesEveryMetric(t *testing.T) {
	guide, err := os.ReadFile("../../../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	families, err := watch(t).monitor.registry.Gather()
	ofNodes, _, _ := strings.Cut(string(guide), "\n## The authority, the gateway and the proxy")
	if err != nil || len(families) != strings.Count(ofNodes, "\n| `fairbind_") {
		t.Errorf("the guide does not list %d metrics: %v", len(families), err)
	}
	for _, f := range families {
		if !strings.Contains(string(guide), "\n| `"+f.GetName()+"` | "+strings.ToLower(f.GetType().String())) {
			t.Errorf("the guide lacks the %s %s", f.GetType(), f.GetName())
		}
	}
}

// BenchmarkCommitted is a block of 4096 reserves, in pairs of rivals, that 16
// validators report on.
func BenchmarkCommitted(b *testing.B) {
	const commands = 4096
	genesis := abcitest.NewGenesis(b, abcitest.Options{Powers: slices.Repeat([]int64{10}, 16)})
	var state abci.State
	d := abci.Decision{Step: new(fairmempool.Step)}
	report := fairmempool.Report{Power: 10, Held: make([]bool, commands)}
	for i := range commands {
		c := &fairmempool.Command{Exclusive: []string{fmt.Sprintf("resource/%064d", i/2)}, Shared: []string{"policy/ops"}}
		d.Step.Execute, report.Arrivals = append(d.Step.Execute, fairmempool.Waiting{Command: c}), append(report.Arrivals, int64(i))
		order := &d.Step.Ordering
		order.Execute, order.Batches = append(order.Execute, i), append(order.Batches, []int{i})
		d.Results = append(d.Results, &abcitypes.ExecTxResult{Events: []abcitypes.Event{{Attributes: []abcitypes.EventAttribute{{Key: "outcome", Value: "reserved"}}}}})
	}
	for _, v := range genesis.Doc.Validators {
		state.Validators = append(state.Validators, &pb.Validator{PublicKey: v.PubKey.Bytes(), Power: v.Power})
		d.Step.Votes = append(d.Step.Votes, fairmempool.Vote{Validator: v.PubKey.Address(), Report: report})
	}
	m := New(genesis)
	for b.Loop() {
		m.Committed(state, d)
	}
}

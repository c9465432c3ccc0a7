package tabs

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/guard/gateway"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// A rawTab is used as a modified proxy would: with no account of its own, and no retry.
type rawTab struct {
	*tab
	w           *world
	reservation client.ID
	// open presents it again.
	open func() error
}

// openTab wants the opening to fail with a text, unless that is empty.
func (w *world) openTab(t *testing.T, amount uint64, failure string) rawTab {
	t.Helper()
	raw := w.payForTab(t, amount)
	if err := raw.open(); (err == nil) != (failure == "") || (err != nil && !strings.Contains(err.Error(), failure)) {
		t.Fatalf("opening gives %v, want %q", err, failure)
	}
	return raw
}

func (w *world) payForTab(t *testing.T, amount uint64) rawTab {
	t.Helper()
	s, grant := w.spender(t, "alice", nil), w.grant(t)
	terms, err := s.Terms(t.Context())
	check(t, err)
	meter, binding := terms.Meter.Named(), terms.TabBinding(grant.ActionSalt[:])
	result, err := chain.Reserve(t.Context(), client.Request{
		Key: keyOf("alice"), Grant: grant, Amount: amount, Use: true, Binding: client.ID(binding), Meter: client.Meter{Gateway: [32]byte(meter.Gateway), Folder: [16]byte(meter.Folder)},
	})
	check(t, err)
	var receipt *client.Receipt
	eventually(t, "the use has a receipt", func() bool {
		fact, r, err := chain.Fact(t.Context(), authz.SettlementKey(result.Reservation[:]))
		receipt = r
		return fact != nil && err == nil
	})
	pass := gatewayapi.Pass{Action: []byte(grant.Action), ActionSalt: grant.ActionSalt[:], Signature: ed25519.Sign(keyOf("alice"), gatewayapi.Signed(terms.ChainID, result.Tx[:], binding))}
	check(t, pass.SetReceipt(receipt.Fact, receipt.Proof))
	raw := rawTab{tab: &tab{lane: &lane{Spender: s}, terms: &terms, use: result.Tx, sinceMs: 1}, w: w, reservation: result.Reservation}
	raw.open = func() error {
		header, opened := http.Header{}, gatewayapi.Opened{}
		pass.Write(header)
		_, err := ask(t.Context(), s, http.MethodPost, "", header, &opened)
		raw.sinceMs = max(raw.sinceMs, opened.SinceMs)
		return err
	}
	return raw
}

func (r rawTab) slipFor(number uint64, call Request) string {
	return r.slip(number, [32]byte(r.terms.Binding(r.use[:], call.Method+" "+call.Target, call.Header, sha256.Sum256(call.Body))))
}

func (r rawTab) send(t *testing.T, number uint64, call Request) answer {
	return r.sendWith(t, r.slipFor(number, call), call)
}

func (r rawTab) sendWith(t *testing.T, slip string, call Request) answer {
	req, err := http.NewRequestWithContext(t.Context(), call.Method, r.w.gateway+call.Target, bytes.NewReader(call.Body))
	if err != nil {
		return answer{err: err}
	}
	req.Header = call.Header.Clone()
	req.Header.Set(gatewayapi.TabHeader, slip)
	res, err := r.lane.own.RoundTrip(req)
	return read(res, Ticket{}, err)
}

func (r rawTab) charged(t *testing.T) uint64 {
	t.Helper()
	var bill *client.Receipt
	eventually(t, "the tab is charged", func() bool {
		_, bill, _ = chain.Fact(t.Context(), authz.BillKey(r.reservation[:])) // it is not found at first
		return bill != nil
	})
	return bill.Cost
}

func (a answer) wantProblem(t *testing.T, outcome, text string) {
	t.Helper()
	if !strings.Contains(a.want(t, outcome).body, text) {
		t.Fatalf("got %s, want %q", a.body, text)
	}
}

func TestAGateway(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]func(*testing.T){
		"checks each slip":                checksSlips,
		"never lets calls pass their tab": keepsWithinTheTab,
		"limits a tab's age":              limitsAge,
		"opens a tab while it is busy":    opensWhileBusy,
		"closes a tab at a new epoch":     closesAtANewEpoch,
		"limits tabs' amount and number":  limitsTabs,
		"charges a damaged tab in full":   chargesDamageInFull,
	})
}

var hello = chat("hello", 500, false)

func checksSlips(t *testing.T) {
	w := newWorld(t, "opening", plenty).start(t, nil)
	bob := w.spender(t, "bob", nil)
	raw := w.openTab(t, 100_000, "")
	forged := raw
	forged.tab = &tab{lane: &lane{Spender: bob}, terms: raw.terms, use: raw.use, sinceMs: raw.sinceMs}
	forged.send(t, 1, hello).wantProblem(t, "refused", "not signed")
	forged.close(t.Context())
	raw.sendWith(t, "x", hello).wantProblem(t, "refused", "144 bytes")
	raw.send(t, 0, hello).wantProblem(t, "refused", "count from 1")
	raw.sendWith(t, raw.slipFor(1, hello), chat("other", 500, false)).wantProblem(t, "refused", "another request")
	raw.send(t, 1, Request{"POST", "/v2/chat/completions", hello.Header, hello.Body}).wantProblem(t, "refused", "does not allow")

	var copies sync.WaitGroup
	for range 8 {
		copies.Go(func() {
			if got := raw.send(t, 1, hello); !strings.Contains(got.body, "stand-in") {
				t.Errorf("a copy gets %+v", got)
			}
		})
	}
	copies.Wait()
	check(t, raw.open())
	raw.send(t, 1, chat("other", 500, false)).wantProblem(t, "refused", "was another request")
	raw.close(t.Context())
	raw.send(t, 2, hello).wantProblem(t, "declined", "its agent has closed it")
	if cost := raw.charged(t); cost != w.api.Tokens() || w.api.Calls() != 1 {
		t.Errorf("it costs %d, and the API counts %d in %d calls", cost, w.api.Tokens(), w.api.Calls())
	}
	if w.start(t, nil); raw.open() == nil {
		t.Error("a closed tab opens again")
	}
	forged.send(t, 1, hello).wantProblem(t, "refused", "not signed")
}

func keepsWithinTheTab(t *testing.T) {
	w := newWorld(t, "opening", plenty)
	arrived, held := make(chan struct{}, 100), make(chan struct{})
	release := sync.OnceFunc(func() { close(held) })
	defer release()
	w.api.Midway = func(*http.Request) {
		arrived <- struct{}{}
		<-held
	}
	raw := w.start(t, nil).openTab(t, 1500, "")
	var calls sync.WaitGroup
	for n := range uint64(2) {
		calls.Go(func() { raw.send(t, n+1, hello) })
		<-arrived
	}
	raw.send(t, 3, hello).wantProblem(t, "declined", "the calls under way")
	release()
	calls.Wait()
	raw.send(t, 3, hello).wantProblem(t, "declined", "it had no room")
	costly := chat("mock:output=500", 500, false)
	raw.send(t, 4, costly).want(t, "answered")
	raw.send(t, 5, costly).want(t, "answered")
	raw.send(t, 6, costly).wantProblem(t, "declined", "it is full")
	if cost := raw.charged(t); cost != w.api.Tokens() || cost > 1500 {
		t.Errorf("it costs %d, and the API counts %d", cost, w.api.Tokens())
	}
}

func limitsTabs(t *testing.T) {
	w := newWorld(t, "opening", plenty)
	w.opts.MaxTab = 1000
	if cost := w.start(t, nil).openTab(t, 1001, "limit of 1000").charged(t); cost != 0 {
		t.Errorf("a refused tab costs %d", cost)
	}
	for range 16 {
		w.openTab(t, 1, "")
	}
	if cost := w.openTab(t, 1, "16 tabs").charged(t); cost != 0 {
		t.Errorf("a tab too many costs %d", cost)
	}
}

func limitsAge(t *testing.T) {
	w := newWorld(t, "opening", plenty)
	var raw rawTab
	var n uint64
	w.opts.TabAge = time.Second
	eventually(t, "a tab is young enough to open", func() bool {
		w.opts.TabAge *= 2
		raw = w.start(t, nil).payForTab(t, 1000)
		return raw.open() == nil
	})
	eventually(t, "a busy tab is too old", func() bool {
		n++
		return strings.Contains(raw.send(t, n, chat("mock:status=400", 5, false)).body, "limit on a tab's age")
	})
}

func closesAtANewEpoch(t *testing.T) {
	w := newWorld(t, "opening", plenty)
	// One of its nodes never answers, and the client alone would outwait the test.
	silent := serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // only then is a hang-up noticed
		select {
		case <-r.Context().Done():
		case <-t.Context().Done():
		}
	}))
	w.opts.Chain.Nodes, w.opts.Chain.Timeout, w.opts.Chain.Early = append([]string{silent}, chainConfig.Nodes...), 10*time.Minute, false
	raw, n := w.start(t, nil).openTab(t, 1000, ""), uint64(0)
	check(t, os.WriteFile(w.path, []byte(strings.Replace(w.text, "[alice]", "[bob]", 1)), 0o600))
	eventually(t, "the tab is closed", func() bool {
		n++
		return strings.Contains(raw.send(t, n, chat("mock:status=400", 5, false)).body, "the policy has changed")
	})
}

func opensWhileBusy(t *testing.T) {
	w := newWorld(t, "opening", plenty)
	arrived, held := make(chan struct{}), make(chan struct{})
	w.opts.MaxPerAgent, w.api.Midway = 1, func(*http.Request) {
		close(arrived)
		<-held
	}
	raw := w.start(t, nil).openTab(t, 1500, "")
	var call sync.WaitGroup
	defer call.Wait()
	defer close(held)
	call.Go(func() { raw.send(t, 1, hello) })
	<-arrived
	s := w.spender(t, "alice", nil)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	call.Go(func() { read(s.Do(ctx, chat("mock:status=400", 5, false))) })
	eventually(t, "another tab is open", func() bool { return s.Counts().Tabs > 0 })
}

func chargesDamageInFull(t *testing.T) {
	w := newWorld(t, "opening", plenty).start(t, nil)
	raw := w.openTab(t, 5000, "")
	raw.send(t, 1, hello).want(t, "answered")
	w.stop()
	path := filepath.Join(w.dir, "tabs", raw.use.String())
	data, err := os.ReadFile(path)
	check(t, err)
	data[30]++
	check(t, os.WriteFile(path, data, 0o600))
	w.start(t, nil)
	if raw.send(t, 1, hello).want(t, "unknown"); raw.charged(t) != 5000 {
		t.Errorf("it costs %d", raw.charged(t))
	}
}

// A brittleStore fails the nth write of a name, before or after it persists. If it
// dies, no later write persists either, as after a crash.
type brittleStore struct {
	gateway.Store
	name           string
	n              int64
	persists, dies bool
	seen           atomic.Int64
	failed         atomic.Bool
}

func (s *brittleStore) write(name string, do func() error) error {
	switch {
	case s.dies && s.failed.Load():
	case name != s.name || s.seen.Add(1) != s.n:
		return do()
	default:
		if s.persists {
			_ = do() // it is reported as failed either way
		}
		s.failed.Store(true)
	}
	return os.ErrDeadlineExceeded
}

func (s *brittleStore) PutAccount(a gateway.Account) error {
	return s.write("account", func() error { return s.Store.PutAccount(a) })
}

func (s *brittleStore) Shelve(tab client.ID) error {
	return s.write("shelve", func() error { return s.Store.Shelve(tab) })
}

func (s *brittleStore) NewJournal(tab client.ID) (file gateway.JournalFile, err error) {
	err = s.write("create", func() (err error) {
		if file, err = s.Store.NewJournal(tab); err == nil && s.name == "create" && !s.failed.Load() {
			return file.Close()
		}
		return err
	})
	return &brittleFile{JournalFile: file, store: s}, err
}

// A brittleFile loses what it has not synced.
type brittleFile struct {
	gateway.JournalFile
	store    *brittleStore
	unsynced []byte
}

func (f *brittleFile) Write(p []byte) (int, error) {
	f.unsynced = append(f.unsynced, p...)
	return len(p), nil
}

func (f *brittleFile) Sync() error {
	data := f.unsynced
	f.unsynced = nil
	return f.store.write("journal", func() error {
		_, err := f.JournalFile.Write(data)
		return err
	})
}

func TestATabsWritesFailBeforeAndAfterTheyPersist(t *testing.T) {
	t.Parallel()
	shared, cases := newWorld(t, "opening", plenty), map[string]func(*testing.T){}
	for _, c := range []struct {
		step, name string
		n          int64
		// What the tab is charged if the write fails before it persists, and after; then the
		// same with a crash at that moment. "lost" is the maximum, with no dispatch.
		costs string
	}{
		{"create", "create", 1, "real real real real"},
		{"open", "account", 1, "none none real none"},
		{"begin", "journal", 1, "none none none lost"},
		{"forget", "journal", 2, "none none lost none"},
		{"part", "journal", 2, "real real most most"},
		{"finish", "journal", 2, "real real most real"},
		{"close", "account", 2, "real real real real"},
		{"charge", "account", 3, "real real real real"},
		{"shelve", "shelve", 1, "real real real real"},
		{"verdict", "account", 4, "real real real real"},
	} {
		for i, cost := range strings.Fields(c.costs) {
			store := &brittleStore{name: c.name, n: c.n, persists: i%2 == 1, dies: i >= 2}
			cases[fmt.Sprintf("%s/persists=%t/dies=%t", c.step, store.persists, store.dies)] = func(t *testing.T) {
				failOneWrite(t, shared.beside(t), c.step, store, cost)
			}
		}
	}
	sideBySide(t, cases)
}

func failOneWrite(t *testing.T, w *world, step string, store *brittleStore, cost string) {
	upstream, call, refusal := w.opts.Upstream, hello, ""
	switch step {
	case "create", "open":
		refusal = "cannot record the tab"
	case "forget":
		w.opts.Upstream = strings.Replace(upstream, "http:", "https:", 1) // so that the dial fails
	case "part":
		call = chat("mock:output=2000", 2000, true)
	}
	w.start(t, func(folder gateway.Store) gateway.Store {
		store.Store = folder
		return store
	})
	raw := w.openTab(t, 5000, refusal)
	var first answer
	if step == "begin" || step == "forget" {
		raw.send(t, 1, call).wantProblem(t, "unavailable", "has sent nothing")
	} else if refusal == "" {
		first = raw.send(t, 1, call).want(t, "answered")
		raw.close(t.Context())
	}
	if eventually(t, "the write has failed", store.failed.Load); !store.dies {
		eventually(t, "the gateway is done", func() bool { return w.running.Load().Counts().Closing == 0 })
	}

	w.opts.Upstream = upstream
	w.start(t, nil)
	_ = raw.open() // it opens only if it never has
	for range 2 {
		if got := raw.send(t, 1, call); got.outcome == "replayed" && first.body != "" && got.body != first.body {
			t.Errorf("the stored answer is another: %.200q", got.body)
		}
	}
	raw.close(t.Context())
	charged, calls := raw.charged(t), w.api.Calls()
	// The maximum is the bound on the output, and a little for the input.
	most := charged > w.api.Tokens() && charged >= 500 && charged < 2500
	if !map[string]bool{"real": calls == 1 && charged == w.api.Tokens(), "most": calls == 1 && most, "lost": calls == 0 && most, "none": calls+charged == 0}[cost] {
		t.Errorf("it costs %d, and the API counts %d in %d calls; want %s", charged, w.api.Tokens(), calls, cost)
	}
}

package tabs

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

const plenty = 1 << 30

func TestASpender(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]func(*testing.T){
		"shares tabs among calls, and pays what the API counts": sharesTabs,
		"gets a stored answer, also after a restart":            getsStoredAnswers,
		"gets a lost answer without a second dispatch":          getsLostAnswers,
		"leaves a tab that the gateway has lost":                leavesALostTab,
		"makes single calls without a meter":                    worksWithoutAMeter,
		"gets no second dispatch once a record is dropped":      outlivesItsRecord,
		"tells its errors apart":                                tellsErrorsApart,
		"loses its tab with its permission":                     isRevoked,
		"waits for room that is tied up":                        waitsForRoom,
		"spends a budget to its end":                            func(t *testing.T) { spendsToTheEnd(t, "certificate", 12_000) },
	})
}

func sharesTabs(t *testing.T) {
	const callers, each = 8, 25
	w := newWorld(t, "opening", plenty).start(t, nil)
	s := w.spender(t, "alice", nil)
	var all sync.WaitGroup
	var told atomic.Uint64
	for caller := range callers {
		all.Go(func() {
			for range each {
				a := read(s.Do(t.Context(), chat("hello", 500, caller%2 == 0)))
				if told.Add(a.cost); a.err != nil {
					t.Error(a.err)
				}
			}
		})
	}
	all.Wait()
	s.Close(t.Context())
	n := s.Counts()
	if used := w.used(t, w.grant(t)); used != w.api.Tokens() || told.Load() != used || w.api.Calls() != callers*each {
		t.Errorf("the chain has %d, the agent was told %d, and the API counts %d in %d calls", used, told.Load(), w.api.Tokens(), w.api.Calls())
	}
	if n.TabCalls < callers*each*9/10 || n.Tabs > callers*each/4 || n.OpenTabs != 0 {
		t.Errorf("the counts are %+v", n)
	}
	if files, err := os.ReadDir(filepath.Join(w.dir, "answers")); err != nil || uint64(len(files)) != n.Tabs+n.SingleCalls {
		t.Errorf("%d files hold the answers (%v), and the counts are %+v", len(files), err, n)
	}
	for path, want := range map[string]string{"/healthz": "ok: ready", "/metrics": `fairbind_gateway_requests_total{outcome="answered"} 200`} {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, w.gateway+path, nil)
		check(t, err)
		res, err := s.own.RoundTrip(req)
		if got := read(res, Ticket{}, err); !strings.Contains(got.body, want) || strings.Contains(got.body, "alice") {
			t.Errorf("%s gives %+v", path, got)
		}
	}
}

// long has an answer of several parts of a journal.
var long = chat("mock:output=4000", 4000, true)

func getsStoredAnswers(t *testing.T) {
	w := newWorld(t, "opening", plenty).start(t, nil)
	s := w.spender(t, "alice", nil)
	requests := []Request{long, chat("hello", 50, false)}
	var first []answer
	for _, r := range requests {
		first = append(first, read(s.Do(t.Context(), r)).want(t, "answered"))
	}
	if len(first[0].body) < 300<<10 || first[0].ticket.Call == 0 {
		t.Fatalf("the long answer has %d bytes, and the ticket %+v", len(first[0].body), first[0].ticket)
	}
	// A tab that opens as the gateway stops could stay uncharged until it is old.
	eventually(t, "no tab is being opened", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return !slices.ContainsFunc(slices.Collect(maps.Values(s.lanes)), func(l *lane) bool { return l.opening != nil })
	})
	for range 2 {
		for i, r := range requests {
			if got := again(t.Context(), s, r, first[i].ticket).want(t, "replayed"); got.body != first[i].body || got.cost != first[i].cost {
				t.Fatalf("answer %d is another, or costs %d and not %d", i, got.cost, first[i].cost)
			}
		}
		w.start(t, nil)
	}
	again(t.Context(), s, chat("other", 50, false), first[1].ticket).wantError(t, Unknown, "another request")
	// The restart has closed the tab, which the spender finds out by itself.
	if next := read(s.Do(t.Context(), requests[1])).want(t, "answered"); next.ticket.Use == first[1].ticket.Use {
		t.Error("a tab outlives a restart")
	}
	if s.Close(t.Context()); w.used(t, w.grant(t)) != w.api.Tokens() || w.api.Calls() != 3 {
		t.Errorf("the API counts %d in %d calls", w.api.Tokens(), w.api.Calls())
	}
	check(t, os.Remove(filepath.Join(w.dir, "answers", first[0].ticket.Use.String())))
	w.start(t, nil)
	again(t.Context(), s, long, first[0].ticket).wantError(t, Unknown, "no records that old")
}

type tripFunc func(*http.Request) (*http.Response, error)

func (f tripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func getsLostAnswers(t *testing.T) {
	w := newWorld(t, "opening", plenty).start(t, nil)
	var attempts atomic.Int64
	base := &http.Transport{DisableKeepAlives: true}
	s := w.spender(t, "alice", func(o *Options) {
		o.Base = tripFunc(func(r *http.Request) (*http.Response, error) {
			res, err := base.RoundTrip(r)
			if err != nil || r.URL.Path == gatewayapi.TermsPath || attempts.Add(1) > 1 {
				return res, err
			}
			_, err = io.Copy(io.Discard, res.Body)
			return nil, errors.Join(err, res.Body.Close(), io.ErrUnexpectedEOF)
		})
	})
	read(s.Do(t.Context(), chat("hello", 50, false))).want(t, "replayed")
	broken := read(s.Do(t.Context(), chat("mock:break=1", 50, true)))
	if broken.wantError(t, Unknown, "will not be sent again"); w.api.Calls() != 2 {
		t.Errorf("the API counts %d calls", w.api.Calls())
	}
}

func worksWithoutAMeter(t *testing.T) {
	w := newWorld(t, "opening", 2)
	w.opts.Meter, w.opts.Key = nil, nil
	s, r := w.start(t, nil).spender(t, "alice", nil), chat("hello", 50, false)
	first := read(s.Do(t.Context(), r)).want(t, "answered")
	again(t.Context(), s, r, first.ticket).want(t, "replayed")
	read(s.Do(t.Context(), r)).want(t, "answered")
	read(s.Do(t.Context(), r)).wantError(t, Spent, "too little room")
	if n := s.Counts(); n != (Counts{SingleCalls: 2}) {
		t.Errorf("the counts are %+v", n)
	}
}

func leavesALostTab(t *testing.T) {
	w := newWorld(t, "opening", plenty).start(t, nil)
	s, r := w.spender(t, "alice", nil), chat("hello", 50, false)
	first := read(s.Do(t.Context(), r)).want(t, "answered")
	w.stop()
	check(t, os.RemoveAll(filepath.Join(w.dir, "tabs")))
	w.start(t, nil)
	// The gateway cannot tell whether it has had this call. On a slow machine the tab is idle by now.
	if got := read(s.Do(t.Context(), r)); got.err != nil {
		got.wantError(t, Unknown, "outcome unknown")
	}
	if next := read(s.Do(t.Context(), r)).want(t, "answered"); next.ticket.Use == first.ticket.Use {
		t.Error("the lost tab takes a call")
	}
}

func outlivesItsRecord(t *testing.T) {
	w := newWorld(t, "opening", plenty)
	w.opts.Meter, w.opts.Key = nil, nil
	s, r := w.start(t, nil).spender(t, "alice", nil), chat("hello", 50, false)
	first, lasting := read(s.Do(t.Context(), r)).want(t, "answered"), w.opts.Limits
	w.opts.RecordAge, w.opts.AnswerAge, w.opts.Timeout = time.Millisecond, time.Millisecond, time.Millisecond
	eventually(t, "a start drops the record", func() bool {
		got := again(t.Context(), w.start(t, nil).spender(t, "alice", nil), r, first.ticket)
		return got.err != nil && strings.Contains(got.err.Error(), "no records that old")
	})
	// The mark outlives the setting, and bars no later use.
	w.opts.Limits = lasting
	w.start(t, nil)
	again(t.Context(), s, r, first.ticket).wantError(t, Unknown, "no records that old")
	if read(s.Do(t.Context(), r)).want(t, "answered"); w.api.Calls() != 2 {
		t.Errorf("the API counts %d calls", w.api.Calls())
	}
}

func tellsErrorsApart(t *testing.T) {
	w := newWorld(t, "certificate", 10_000).start(t, nil)
	s, r := w.spender(t, "alice", nil), chat("hello", 50, false)
	read(s.Do(t.Context(), Request{Method: "POST", Target: "/v2/x"})).wantError(t, Denied, "denies")
	read(s.Do(t.Context(), Request{Method: "POST", Target: "/v1/x"})).wantError(t, Refused, "does not know")
	read(s.Do(t.Context(), Request{Method: "POST", Target: "/v1/../x"})).wantError(t, Refused, "dot segment")
	read(s.Do(t.Context(), Request{r.Method, r.Target, http.Header{"Api-Version": {"2"}}, r.Body})).wantError(t, Refused, "--pass-header")
	read(s.Do(t.Context(), Request{r.Method, r.Target + "?odd=1", nil, r.Body})).wantError(t, Refused, "query parameter")
	read(s.Do(t.Context(), chat("hello", 20_000, false))).wantError(t, Spent, "too little room")
	w.opts.Upstream = strings.Replace(w.opts.Upstream, "http:", "https:", 1) // so that the dial fails
	w.start(t, nil)
	if read(s.Do(t.Context(), r)).wantError(t, NotReady, "cannot reach"); w.used(t, w.grant(t))+w.api.Calls() != 0 {
		t.Error("something was spent")
	}
}

func isRevoked(t *testing.T) {
	w := newWorld(t, "opening", plenty)
	s, grant := w.start(t, nil).spender(t, "alice", nil), w.grant(t)
	// These cost nothing, so that the tab is never full, nor idle.
	r := chat("mock:status=400", 50, false)
	read(s.Do(t.Context(), r)).want(t, "answered")
	check(t, os.WriteFile(w.path, []byte(strings.Replace(w.text, "[alice]", "[bob]", 1)), 0o600))
	eventually(t, "the agent is denied", func() bool { return read(s.Do(t.Context(), r)).kind() == Denied })
	if used := w.used(t, grant); used != 0 {
		t.Errorf("%d are used", used)
	}
}

func waitsForRoom(t *testing.T) {
	w := newWorld(t, "opening", 1000)
	w.opts.TabIdle = time.Second
	hoard := w.start(t, nil).openTab(t, 1000, "")
	r := chat("hello", 50, false)
	hasty := w.spender(t, "bob", func(o *Options) { o.Patience = time.Millisecond })
	if got := read(hasty.Do(t.Context(), r)); got.err != nil {
		// On a slow machine the tab may be idle already.
		got.wantError(t, TiedUp, "team")
	}
	read(w.spender(t, "bob", nil).Do(t.Context(), r)).want(t, "answered")
	hoard.send(t, 1, r).wantProblem(t, "declined", "idle")
}

func spendsToTheEnd(t *testing.T, witness string, capacity uint64) {
	w := newWorld(t, witness, capacity).start(t, nil)
	agents := []*Spender{w.spender(t, "alice", nil), w.spender(t, "bob", nil)}
	var all sync.WaitGroup
	for caller := range 16 {
		all.Go(func() {
			for t.Context().Err() == nil {
				a := read(agents[caller%2].Do(t.Context(), chat("mock:output=100", 100, caller%4 < 2)))
				if e, failed := errors.AsType[*Error](a.err); failed {
					if e.Kind != Spent || e.Full.Resource != "team" || e.Full.Resets == "" {
						t.Errorf("a caller ends with %s %+v: %v", e.Kind, e.Full, e)
					}
					return
				}
			}
		})
	}
	all.Wait()
	used := w.used(t, w.grant(t))
	if used != w.api.Tokens() || used > capacity || used < capacity*95/100 {
		t.Errorf("%d of %d are used, and the API counts %d", used, capacity, w.api.Tokens())
	}
	alice, bob := agents[0].Counts(), agents[1].Counts()
	if alice.TabCalls+bob.TabCalls == 0 || alice.SingleCalls+bob.SingleCalls == 0 || alice.TabCalls+alice.SingleCalls == 0 || bob.TabCalls+bob.SingleCalls == 0 {
		t.Error("the budget did not go to both agents, first on tabs and then in single calls")
	}
	t.Logf("%d of %d are used; alice has %+v, and bob %+v", used, capacity, alice, bob)
}

func TestATabIsSizedByDemand(t *testing.T) {
	t.Parallel()
	now := time.Now()
	l := &lane{demand: 100}
	if size := l.size(now, 100); size != 400 {
		t.Errorf("a first call of 100 gets a tab of %d", size)
	}
	l.demand = 1000
	l.pace.add(now, 200)
	if size, later := l.size(now, 100), l.size(now.Add(time.Minute), 100); size != 7000 || later != 2000 {
		t.Errorf("at 1000 a second it is %d, and a minute later %d", size, later)
	}
	open := &tab{amount: 7000, calls: 1, life: time.Minute, ends: now.Add(time.Minute), use: client.ID{1}}
	l.tabs = []*tab{open}
	fresh := l.runningOut(now)
	old := l.runningOut(open.ends.Add(-lead / 2))
	if open.settled = 5500; fresh || !old || !l.runningOut(now) {
		t.Errorf("the next is opened: at first %t, when old %t, when nearly full %t", fresh, old, l.runningOut(now))
	}
}

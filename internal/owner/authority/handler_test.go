package authority

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
)

func post(s *server, body []byte) (int, *httptest.ResponseRecorder) {
	w := httptest.NewRecorder()
	s.ServeHTTP(w, httptest.NewRequest(http.MethodPost, authorityapi.Path, bytes.NewReader(body)))
	return w.Code, w
}

func encode(t testing.TB, r authorityapi.Request) []byte {
	body, err := json.Marshal(r)
	check(t, err)
	return body
}

func (s *server) sign(t testing.TB, agent, resource string, at time.Time) (authorityapi.Request, func([]byte) (authorityapi.Answer, error)) {
	r := authorityapi.Request{ChainID: chain.ChainID(), Policy: s.name, Resource: resource}
	open, err := r.Sign(keyOf(agent), at)
	check(t, err)
	return r, open
}

func TestACapturedRequestIsUseless(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	s := w.start(t, w.path)
	captured, open := s.sign(t, "alice", "vault", time.Now())
	own, openOwn := s.sign(t, "bob", "vault", time.Now())

	_, replay := post(s, encode(t, captured))
	if _, err := openOwn(replay.Body.Bytes()); err == nil || strings.Contains(replay.Body.String(), "vault") {
		t.Error("another agent can read the answer")
	}
	answer, err := open(replay.Body.Bytes())
	check(t, err)
	g, err := client.ParseGrant(answer.Grant)
	check(t, err)
	// Even the grant itself is of no use without the key.
	if r, err := chain.Reserve(t.Context(), client.Request{Key: keyOf("bob"), Grant: g}); err != nil || r.Outcome.String() != "bad_witness" {
		t.Errorf("another agent reserves with the grant: %s, %v", r.Outcome, err)
	}

	for name, change := range map[string]func(*authorityapi.Request){
		"reply key": func(r *authorityapi.Request) { r.ReplyKey = own.ReplyKey },
		"agent":     func(r *authorityapi.Request) { r.Agent = own.Agent },
		"no agent":  func(r *authorityapi.Request) { r.Agent = nil },
		"signature": func(r *authorityapi.Request) { r.Signature = own.Signature },
		"chain":     func(r *authorityapi.Request) { r.ChainID += "x" },
		"policy":    func(r *authorityapi.Request) { r.Policy += "x" },
		"resource":  func(r *authorityapi.Request) { r.Resource = "unit" },
		"action":    func(r *authorityapi.Request) { r.Action = "POST /open" },
		"amount":    func(r *authorityapi.Request) { r.Amount++ },
		"height":    func(r *authorityapi.Request) { r.Height++ },
		"time":      func(r *authorityapi.Request) { r.TimeMs++ },
		"too old":   func(r *authorityapi.Request) { *r, _ = s.sign(t, "alice", "vault", time.Now().Add(-6*time.Minute)) },
		"too new":   func(r *authorityapi.Request) { *r, _ = s.sign(t, "alice", "vault", time.Now().Add(6*time.Minute)) },
	} {
		changed := captured
		change(&changed)
		if status, w := post(s, encode(t, changed)); status != http.StatusUnauthorized {
			t.Errorf("%s: got %d %.80q", name, status, w.Body)
		}
	}
}

func TestDenialsLookAlike(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	s := w.start(t, w.path)
	allowed, _ := s.sign(t, "alice", "senior", time.Now())
	_, grant := post(s, encode(t, allowed))
	for _, tc := range []struct{ agent, resource, logged string }{
		{"bob", "nothing", "resource=nothing"},
		{"stranger", "unit", "resource=unit"},
		{"bob", "private", "resource=private"},
		{"bob", "vault", "rule 2 forbids it"},
		{"bob", "senior", "rule 1 failed"},
	} {
		r, open := s.sign(t, tc.agent, tc.resource, time.Now())
		start := time.Now()
		status, got := post(s, encode(t, r))
		if status != http.StatusOK || got.Body.Len() != grant.Body.Len() || !reflect.DeepEqual(got.Header(), grant.Header()) || time.Since(start) < denyAfter {
			t.Errorf("%v: an observer can tell the denial from others, or from a grant", tc)
		}
		if answer, err := open(got.Body.Bytes()); err != nil || !reflect.DeepEqual(answer, authorityapi.Answer{Refusal: authorityapi.Denied}) {
			t.Errorf("%v: the agent reads %+v, %v", tc, answer, err)
		}
		if !s.logged(tc.logged) {
			t.Errorf("%v: the owner's log has\n%s", tc, &s.log)
		}
	}
	if _, err := s.fetch(t, "alice", "private"); !errors.Is(err, client.ErrAmbiguous) {
		t.Errorf("two actions give %v", err)
	}
}

func TestTheClientRefusesAGrantThatItDidNotAskFor(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	g := w.start(t, w.path).request(t, "alice", "unit").Grant
	mock := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var request authorityapi.Request
		if body, err := io.ReadAll(r.Body); err == nil && json.Unmarshal(body, &request) == nil {
			sealed, _ := request.Seal(authorityapi.Answer{Grant: g.Encode()}) // the client reports an empty answer
			_, _ = w.Write(sealed)
		}
	}))
	defer mock.Close()
	for _, tc := range []struct{ agent, suffix, resource, action, want string }{
		{"alice", "/", " unit ", "POST /deploy?env=prod", ""},
		{"alice", "", "tokens", "", "another resource"},
		{"alice", "", "", "POST /chat", "another resource or action"},
		{"bob", "", "unit", "", "another chain, policy or agent"},
		{"alice", "?x", "unit", "", "without a query"},
		{"alice", "", "\xff", "", "not UTF-8"},
	} {
		_, err := chain.FetchGrant(t.Context(), keyOf(tc.agent), client.GrantRequest{Authority: mock.URL + tc.suffix, Policy: w.name, Resource: tc.resource, Action: tc.action})
		if (err == nil) != (tc.want == "") || (err != nil && !strings.Contains(err.Error(), tc.want)) {
			t.Errorf("%q: got %v", tc, err)
		}
	}
}

// FuzzRequest tries each input as a body, and as the names in a signed request.
// Fuzz with -fuzzminimizetime 0: the node in this process makes coverage vary.
func FuzzRequest(f *testing.F) {
	w := newWorld(f)
	s := w.start(f, w.path)
	valid, _ := s.sign(f, "alice", "unit", time.Now())
	f.Add(encode(f, valid), "unit", "", uint64(0))
	f.Add([]byte(`{"format":1,"format":1}`), "", "POST /chat?x", ^uint64(0))
	f.Add([]byte(`{"format":2}`), "vault\n", "POST /open", uint64(1))
	f.Add([]byte(`{"format":1,"agent":"AA=="}`), "", "", uint64(7))
	f.Add(bytes.Repeat([]byte("["), authorityapi.MaxBytes+1), "senior", "", uint64(1))
	f.Fuzz(func(t *testing.T, body []byte, resource, action string, amount uint64) {
		var sent authorityapi.Request
		switch status, got := post(s, body); status {
		case http.StatusOK:
			if json.Unmarshal(body, &sent) != nil || sent.Verify(time.Now()) != nil {
				t.Fatal("answers a request that is not signed")
			}
		case http.StatusBadRequest, http.StatusUnauthorized, http.StatusRequestEntityTooLarge:
		default:
			t.Fatalf("got %d %q", status, got.Body)
		}
		r := authorityapi.Request{ChainID: chain.ChainID(), Policy: s.name, Resource: strings.ToValidUTF8(resource, "?"), Action: strings.ToValidUTF8(action, "?"), Amount: amount}
		open, err := r.Sign(keyOf("bob"), time.Now())
		check(t, err)
		status, got := post(s, encode(t, r))
		if status == http.StatusRequestEntityTooLarge {
			return
		}
		answer, err := open(got.Body.Bytes())
		if check(t, err); answer.Refusal != "" {
			return
		}
		g, err := client.ParseGrant(answer.Grant)
		if check(t, err); (g.Resource != "unit" && g.Resource != "held" && g.Resource != "tokens") || g.Ceiling > 100 {
			t.Fatalf("bob is granted %d of %q", g.Ceiling, g.Resource)
		}
	})
}

package authority

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

func TestAUsedUnitIsMarked(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	s := w.start(t, w.path)
	for _, resource := range []string{"unit", "held"} {
		alice := s.request(t, "alice", resource)
		do(t, client.Reserve, alice, authz.Reserved)
		// Until it is used, the chain refuses and not the authority.
		s.request(t, "bob", resource)
		do(t, client.Use, alice, authz.Used)
		eventually(t, "the unit is marked", func() bool {
			_, err := s.fetch(t, "bob", resource)
			return errors.Is(err, client.ErrSpent)
		})
		s.request(t, "alice", resource)
	}
	save(t, w.path, strings.Replace(w.text, "100", "200", 1))
	if _, err := w.start(t, w.path).fetch(t, "bob", "unit"); !errors.Is(err, client.ErrSpent) {
		t.Errorf("a new copy at a new epoch answers %v", err)
	}
	if _, err := s.fetch(t, "stranger", "unit"); !errors.Is(err, client.ErrDenied) {
		t.Errorf("a stranger is told %v", err)
	}
}

func TestAStaleGrantIsRenewedUnlessRevoked(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	s := w.start(t, w.path)
	s.follow(t)
	alice, bob := s.request(t, "alice", "tokens"), s.request(t, "bob", "tokens")
	do(t, client.Reserve, bob, authz.Reserved)
	save(t, w.path, w.withoutBob())
	eventually(t, "the edit starts an epoch", func() bool { return s.Epoch() == 2 })

	if r := do(t, client.Reserve, alice, authz.Reserved); r.Grant == nil || r.Grant.Epoch != 2 || r.Grant.Authority != s.url {
		t.Errorf("the renewed grant is %+v", r.Grant)
	}
	if r := do(t, client.Reserve, bob, authz.StaleWitness); r.Grant != nil || !strings.Contains(r.Reason, client.ErrDenied.Error()) {
		t.Errorf("a revoked agent gets %+v", r)
	}
	do(t, client.Use, bob, authz.Used)
	status, err := chain.Status(t.Context(), alice.Grant)
	if check(t, err); status.Held != 1 || status.Used != 1 {
		t.Errorf("%d held and %d used, want one of each", status.Held, status.Used)
	}
}

func TestABrokenEditKeepsTheOldPolicyAndSaysWhy(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	s := w.start(t, w.path)
	before := func(mark string) string { return w.text[:strings.LastIndex(w.text, mark)] }
	kept := func(why string) {
		t.Helper()
		s.look(t)
		if !s.logged(why) || strings.Count(s.log.String(), "keeping the old policy") != 1 {
			t.Errorf("want %q once, and the log has\n%s", why, &s.log)
		}
		s.log.Reset()
		if _, err := s.fetch(t, "bob", "vault"); !errors.Is(err, client.ErrDenied) || s.request(t, "bob", "unit").Grant.Epoch != 1 || w.epoch(t) != 1 {
			t.Fatalf("after %q the policy has changed", why)
		}
	}
	for why, text := range map[string]string{
		"ops.yaml:7: unknown agent":  strings.Replace(w.text, "[alice, bob]", "[alice, bop]", 1),
		"ops.yaml:14: invalid Cedar": strings.Replace(w.text, "< 2", "<", 1),
		"empty":                      "",
		"is the file cut short":      before("rules:"),
		"looks half saved":           before("  forbid"),
		"renames policy":             strings.Replace(w.text, w.name, "other", 1),
	} {
		save(t, w.path, text)
		kept(why)
	}
	check(t, os.Remove(w.path))
	kept("no such file")

	save(t, w.path, "# the same policy\n"+w.text)
	if s.look(t); w.epoch(t) != 1 {
		t.Error("a comment starts an epoch")
	}
	save(t, w.path, "# the same policy\n"+before("  forbid")+"# end\n")
	if s.look(t); s.request(t, "bob", "vault").Grant.Epoch != 2 {
		t.Error("a rule that is deleted on purpose starts no epoch")
	}
}

func TestTwoCopiesOnOneFile(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var copies [2]*server
	var faults [2]error
	both := func(f func(i int)) {
		var wg sync.WaitGroup
		for i := range copies {
			wg.Go(func() { f(i) })
		}
		wg.Wait()
	}
	both(func(i int) { copies[i], faults[i] = w.tryStart(t, w.path) })
	check(t, errors.Join(faults[:]...))
	alice, bob := copies[0].request(t, "alice", "unit"), copies[1].request(t, "bob", "unit")
	do(t, client.Reserve, bob, authz.Reserved)
	do(t, client.Reserve, alice, authz.Conflict)

	save(t, w.path, w.withoutBob())
	both(func(i int) { copies[i].look(t) })
	for _, s := range copies {
		do(t, client.Reserve, s.request(t, "alice", "tokens"), authz.Reserved)
		if s.Epoch() != 2 || s.logged("ERROR") {
			t.Errorf("a copy is at epoch %d, with the log\n%s", s.Epoch(), &s.log)
		}
	}
	if n := w.epoch(t); n != 2 {
		t.Errorf("one edit leads to epoch %d", n)
	}
}

func TestTwoCopiesOnFilesThatDisagree(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	other := filepath.Join(t.TempDir(), "ops.yaml")
	save(t, other, w.text)
	edited, behind := w.start(t, w.path), w.start(t, other)
	save(t, w.path, w.withoutBob())
	// Neither standing still, nor a broken edit and its undoing, publishes the old file.
	for _, text := range []string{w.text, "{", w.text} {
		save(t, other, text)
		edited.look(t)
		behind.look(t)
	}
	health := httptest.NewRecorder()
	behind.ServeHTTP(health, httptest.NewRequest(http.MethodGet, "/healthz", nil))
	if status, _ := post(behind, nil); status != http.StatusServiceUnavailable || health.Code != status || !behind.logged("making no grants") {
		t.Errorf("the copy that is behind answers %d, with the log\n%s", status, &behind.log)
	}
	if _, err := w.tryStart(t, other); !errors.Is(err, ErrOutdated) {
		t.Errorf("starting on the old file gives %v", err)
	}
	save(t, other, w.withoutBob())
	behind.look(t)
	if _, err := behind.fetch(t, "bob", "unit"); !errors.Is(err, client.ErrDenied) || behind.Epoch() != 2 || w.epoch(t) != 2 {
		t.Errorf("the chain is at epoch %d, the copy at %d, and bob gets %v", w.epoch(t), behind.Epoch(), err)
	}
}

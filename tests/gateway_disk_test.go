package tests

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/guard/gateway"
)

// A failingStore fails its nth write, before or after it persists. If it dies,
// no later write persists either, as after a crash.
type failingStore struct {
	gateway.Store
	n              int64
	persists, dies bool
	writes         atomic.Int64
	failed         atomic.Pointer[string]
}

func (s *failingStore) write(name string, do func() error) error {
	switch n := s.writes.Add(1); {
	case n < s.n || (n > s.n && !s.dies):
		return do()
	case n == s.n:
		if s.failed.Store(&name); s.persists {
			return errors.Join(do(), errors.New("the disk failed late"))
		}
	}
	return errors.New("the disk failed")
}

func (s *failingStore) Put(use gateway.Key, r gateway.Record) error {
	name := "record"
	if r.Status != 0 {
		name = "finish"
	}
	return s.write(name, func() error { return s.Store.Put(use, r) })
}

func (s *failingStore) Forget(use gateway.Key) error {
	return s.write("forget", func() error { return s.Store.Forget(use) })
}

func (s *failingStore) Sweep() error { return s.write("sweep", s.Store.Sweep) }

func (s *failingStore) NewAnswer(use client.ID) (gateway.Spool, error) {
	var spool gateway.Spool
	err := s.write("create", func() (err error) {
		spool, err = s.Store.NewAnswer(use)
		return err
	})
	return failingSpool{spool, s}, err
}

type failingSpool struct {
	gateway.Spool
	store *failingStore
}

func (s failingSpool) Write(p []byte) (n int, err error) {
	if len(p) == 0 {
		return 0, nil // how often a body reads as empty depends on timing
	}
	err = s.store.write("append", func() (err error) {
		n, err = s.Spool.Write(p)
		return err
	})
	return n, err
}

func (s failingSpool) Keep() error { return s.store.write("keep", s.Spool.Keep) }

func TestGatewayWritesFailBeforeAndAfterTheyPersist(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, "alice")
	alice := g.transport(t, "alice", "POST /any/a")
	// A copy of a new folder is the same gateway, so one use serves every case.
	template := t.TempDir()
	url, stop := g.embed(t, template, g.options(newCountingAPI(t, nil).URL), nil)
	p := pay(t, alice, url, "/any/a", "go")
	stop()

	for _, c := range []struct {
		n     int64
		write string
		// The answers to a retry after a restart: if the write fails before it
		// persists, and after; then the same with a crash at that moment.
		retries string
	}{
		{1, "record", "answered answered answered unknown"},
		{2, "forget", "unknown answered unknown answered"},
		{2, "create", "gone gone unknown unknown"},
		{3, "append", "gone gone unknown unknown"},
		{4, "append", "gone gone unknown unknown"},
		{5, "keep", "gone gone unknown unknown"},
		{6, "finish", "unknown replayed unknown replayed"},
		{7, "sweep", "replayed replayed replayed replayed"},
	} {
		for i, retry := range strings.Fields(c.retries) {
			store := &failingStore{n: c.n, persists: i%2 == 1, dies: i >= 2}
			t.Run(fmt.Sprintf("%d-%s/persists=%t/dies=%t", c.n, c.write, store.persists, store.dies), func(t *testing.T) {
				api, dir := newCountingAPI(t, nil), t.TempDir()
				check(t, os.CopyFS(dir, os.DirFS(template)))
				opts := g.options(api.URL)
				if c.write == "forget" {
					opts.Upstream = strings.Replace(api.URL, "http:", "https:", 1) // so that the dial fails
				}
				url, stop := g.embed(t, dir, opts, func(folder gateway.Store) gateway.Store {
					store.Store = folder
					return store
				})
				dispatches := 0
				if first := p.send(url); c.write == "record" || c.write == "forget" {
					first.want(t, 503, "unavailable", "has sent nothing")
				} else if dispatches = 1; first.want(t, 200, "answered", "").body != "call 1: go" {
					t.Fatalf("the answer is %q", first.body)
				} else if again := p.send(url); again.outcome != retry {
					t.Fatalf("a retry gets %+v, want %s", again, retry)
				}
				if failed := store.failed.Load(); failed == nil || *failed != c.write {
					t.Fatalf("write %d is not the %s", c.n, c.write)
				}
				if c.write == "sweep" && store.writes.Load() != c.n {
					t.Fatalf("there are %d writes, and the table has %d", store.writes.Load(), c.n)
				}
				api.want(t, dispatches)

				stop()
				url, _ = g.embed(t, dir, g.options(api.URL), nil)
				got := p.send(url)
				if got.outcome != retry || (got.status == http.StatusOK && got.body != "call 1: go") {
					t.Fatalf("after a restart, a retry gets %+v, want %s", got, retry)
				}
				if p.send(url); retry == "answered" {
					dispatches = 1
				}
				api.want(t, dispatches)
			})
		}
	}
}

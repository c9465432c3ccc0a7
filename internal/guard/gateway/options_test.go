package gateway

import (
	"errors"
	"strings"
	"testing"
)

func TestTheNarrowestRouteSetsTheCost(t *testing.T) {
	var costs []Cost
	for _, text := range []string{"POST /v1/*=5", "POST /v1/chat=60", "POST /v1/chat?model=small=10", "POST /v1/free/*=1", "GET /=3",
		"POST /jobs/:id/run=1e+03", "POST /jobs/test/run=2", "PUT /models/{id}=$0.000007"} {
		cost, err := ParseCost(text)
		if err != nil {
			t.Fatal(err)
		}
		costs = append(costs, cost)
	}
	for request, want := range map[string]uint64{
		"POST /v1/chat": 60, "POST /v1/chat?x": 60, "POST /v1/chat?model=small": 10, "POST /v1/other": 5, "POST /v1/free/a": 1,
		"GET /v1/chat": 1, "GET /": 3, "": 1,
		"POST /jobs/7/run": 1000, "POST /jobs/test/run": 2, "POST /jobs/7/8/run": 1, "POST /jobs/7%2frun": 1000, "PUT /models/a%2Fb": 7,
		// Another spelling is never the cheaper.
		"POST /v1/%63hat": 60, "POST /v1/CHAT": 60, "POST /v1/chat/": 60, "POST /V1/chat": 60, "POST /v1/FREE/a": 5,
		"POST /v1/chat?model=small&model=big": 60,
	} {
		if got := costOf(costs, request); got != want {
			t.Errorf("%q costs %d, want %d", request, got, want)
		}
	}
}

func TestCostsThatCouldNeverApplyAreRefused(t *testing.T) {
	for _, text := range []string{
		"", "60", "POST /a", "POST /a=0", "POST /a=$0", "POST /a=$0.0000001", "POST /a=-1", "POST /a=18446744073709551615", "/a=1", "post /a=1", "POST a=1",
		"POST  /a=1", "POST /a =1", "POST /a*=1", "POST /*/a=1", "POST http://host/a=1", "POST /a/../b=1",
	} {
		if cost, err := ParseCost(text); err == nil {
			t.Errorf("%q is read as %+v", text, cost)
		}
	}
}

func validOptions() Options {
	return Options{ID: "gw1", Policy: "ops", Upstream: "http://127.0.0.1:1", CredentialHeader: "Authorization", Limits: DefaultLimits()}
}

func TestBadOptionsAreNamedWithoutTheCredential(t *testing.T) {
	if err := validOptions().Validate(); err != nil {
		t.Fatal(err)
	}
	for reason, change := range map[string]func(*Options){
		"the id":            func(o *Options) { o.ID = "../gw" },
		"policy's name":     func(o *Options) { o.Policy = "../ops" },
		"not an http":       func(o *Options) { o.Upstream = "127.0.0.1:80" },
		"has a user":        func(o *Options) { o.Upstream = "http://me:hunter2@127.0.0.1" },
		"line break":        func(o *Options) { o.Credential = "hunter2\nX: y" },
		"Idempotency-Key":   func(o *Options) { o.PassHeaders = []string{"idempotency-key"} },
		"Transfer-Encoding": func(o *Options) { o.PassHeaders = []string{"transfer-encoding"} },
		"Fairbind-Action":   func(o *Options) { o.PassHeaders = []string{"fairbind-action"} },
		"timeout":           func(o *Options) { o.Timeout = 0 },
		"in flight":         func(o *Options) { o.MaxPerAgent = 0 },
		"one answer":        func(o *Options) { o.MaxStoredBytes = 1 },
		"base path":         func(o *Options) { o.BasePath = "/a/../b" },
		"cannot read":       func(o *Options) { o.CredentialFile = "missing" },
		"two costs":         func(o *Options) { o.Costs = []Cost{{Route: "GET /{a}", Amount: 1}, {Route: "GET /:b", Amount: 2}} },
	} {
		o := validOptions()
		change(&o)
		if err := o.Validate(); err == nil || !strings.Contains(err.Error(), reason) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}

func TestAFolderServesOneGatewayInAKnownFormat(t *testing.T) {
	dir, other := t.TempDir(), validOptions()
	other.Chain.ChainID = "another"
	refuses := func(opts Options, reason string) {
		t.Helper()
		if _, err := OpenFolder(dir, opts); err == nil || !strings.Contains(err.Error(), reason) {
			t.Fatalf("got %v, want %q", err, reason)
		}
	}
	open := func(use func(*Folder) error) {
		t.Helper()
		f, err := OpenFolder(dir, validOptions())
		if err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(use(f), f.Close()); err != nil {
			t.Fatal(err)
		}
	}
	open(func(*Folder) error { return nil })
	refuses(other, "belongs to")
	open(func(f *Folder) error {
		f.identity.Format = meteredFormat + 1
		return f.Pin(nil)
	})
	refuses(validOptions(), "format 3")
}

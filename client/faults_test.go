package client_test

import (
	"bytes"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/testnet"
)

func TestOneFaultyNodeStopsNothing(t *testing.T) {
	t.Parallel()
	// This one has every fact at a height that never comes.
	future := func(c call) string { return strings.ReplaceAll(relay(0)(c), `"height":"`, `"height":"999`) }
	for name, url := range map[string]string{
		"hung":     serve(t, hang),
		"dead":     dead(t),
		"slow":     serve(t, slow(relay(0))),
		"garbage":  serve(t, says("<html>\x1b[2J\xff")),
		"nulls":    serve(t, says(`{"result":{"response":{"value":"AA==","proofOps":{"ops":[null,null]}},"signed_header":null}}`)),
		"too long": serve(t, says(strings.Repeat(" ", 4<<20+1))),
		"busy":     serve(t, says(admission(authz.Busy, ""))),
		"future":   serve(t, future),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t)
			c := open(t, through(url, honest.Nodes[1], honest.Nodes[2], honest.Nodes[3]))
			for _, step := range []struct {
				kind  client.Kind
				agent string
				want  authz.Outcome
			}{{client.Reserve, "alice", authz.Reserved}, {client.Reserve, "bob", authz.Conflict}, {client.Use, "alice", authz.Used}} {
				result, err := c.Do(t.Context(), step.kind, w.request(t, step.agent, "unit"))
				check(t, err)
				wantOutcome(t, result, step.want)
			}
		})
	}
}

func TestGivingUp(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	command := w.signReserve(t, "alice", "unit")
	busy := says(admission(authz.Busy, ""))
	for name, c := range map[string]struct {
		nodes  []string
		want   authz.Outcome
		reason string
	}{
		"busy":        {[]string{serve(t, busy), serve(t, busy), serve(t, busy), dead(t)}, authz.Busy, "busy"},
		"unreachable": {[]string{dead(t), dead(t)}, authz.Unknown, "no node could be reached"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			result := submit(t, open(t, through(c.nodes...)), command)
			if wantOutcome(t, result, c.want); result.Tx != client.ID(command.ID) || !strings.Contains(result.Reason, c.reason) {
				t.Errorf("got %+v", result)
			}
		})
	}
}

func TestRetriesSendTheSameBytes(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var mu sync.Mutex
	var offers [][]byte
	flaky := serve(t, func(c call) string {
		mu.Lock()
		defer mu.Unlock()
		if c.offers() {
			offers = append(offers, c.Params.Tx)
		}
		switch {
		case len(offers) == 1:
			return admission(authz.Busy, "")
		case len(offers) <= 3:
			relay(0)(c)
			return "the answer was lost"
		}
		return relay(0)(c)
	})
	request := w.request(t, "alice", "budget")
	request.Amount = 7
	result, err := open(t, through(flaky)).Reserve(t.Context(), request)
	check(t, err)
	wantOutcome(t, result, authz.Reserved)
	mu.Lock()
	defer mu.Unlock()
	for _, tx := range offers {
		if !bytes.Equal(tx, offers[0]) {
			t.Fatal("a retry sent other bytes")
		}
	}
	again, err := w.Submit(t.Context(), offers[0])
	check(t, err)
	status, err := w.Status(t.Context(), request.Grant)
	check(t, err)
	if again.Tx != result.Tx || again.Height != result.Height || status.Held != 7 {
		t.Errorf("after %+v, got %+v and %+v", result, again, status)
	}
}

func TestANewChainAnswersBeforeItsHeartbeat(t *testing.T) {
	t.Parallel()
	network, err := testnet.Start(t.Context(), testnet.Options{
		Home: t.TempDir(), Validators: 1,
		Settings: func(_ int, s *config.Settings) { s.Consensus.CreateEmptyBlocksInterval = time.Hour },
	})
	check(t, err)
	defer func() { check(t, network.Stop()) }()
	governance, err := open(t, network.Client).Governance(t.Context())
	if err != nil || len(governance.Validators) != 1 {
		t.Errorf("got %v, %v", governance, err)
	}
}

// It is not parallel, so every other client has been closed or not yet made.
func TestNoGoroutineIsLeft(t *testing.T) {
	w := newWorld(t)
	c := open(t, through(serve(t, hang), honest.Nodes[1], honest.Nodes[2], honest.Nodes[3]))
	for _, kind := range []client.Kind{client.Reserve, client.Use} {
		result, err := c.Do(t.Context(), kind, w.request(t, "alice", "unit"))
		if err != nil || !result.Outcome.OK() {
			t.Fatal(result, err)
		}
	}
	running := func() string {
		buffer := make([]byte, 16<<20)
		for stack := range strings.SplitSeq(string(buffer[:runtime.Stack(buffer, true)]), "\n\n") {
			if strings.Contains(stack, "fairbind/client.") || strings.Contains(stack, "net/http.(*persistConn)") {
				return stack
			}
		}
		return ""
	}
	if running() == "" {
		t.Fatal("the search misses even the open connections")
	}
	c.Close()
	w.Close()
	// This is well short of the client's timeout, which would end them anyway.
	for deadline := time.Now().Add(honest.Timeout / 4); running() != ""; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal(running())
		}
	}
}

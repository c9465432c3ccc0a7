package tests

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/issuer"
)

func (g *guarded) reserve(t *testing.T, transport *client.Transport, amount uint64) client.ID {
	t.Helper()
	result, err := g.chain.Reserve(t.Context(), client.Request{Key: transport.Key, Grant: transport.Grant, Amount: amount})
	if check(t, err); result.Outcome != authz.Reserved {
		t.Fatalf("got %+v", result)
	}
	return result.Reservation
}

// TestGatewayPolicyChangesInEachGap follows the table in docs/gateway.md. One
// edit revokes alice, who is at a different step with each resource, and keeps bob.
func TestGatewayPolicyChangesInEachGap(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice", "bob"), newCountingAPI(t, nil)
	url, _ := g.embed(t, t.TempDir(), g.options(api.URL), nil)
	granted, kept := g.transport(t, "alice", "POST /any/a"), g.transport(t, "bob", "POST /any/a")
	reserved, budget := g.transport(t, "alice", "POST /v1/deploy"), g.transport(t, "alice", "POST /v1/chat")
	g.reserve(t, reserved, 1)
	reservation := g.reserve(t, budget, 7)
	used := pay(t, g.transport(t, "alice", "POST /v1/twice"), url, "/v1/twice", "used")
	post := func(transport *client.Transport, path string, opts client.CallOptions) served {
		return callThrough(transport, newPost(t, url+path, path), opts)
	}

	g.publish(t, "owner", issuer.Rotation{}, "bob")
	authority := g.serve(t, nil, "authority", "ops.yaml", "--key", "owner").url

	t.Log("before the grant")
	if got := g.call(t, 3, "--authority", authority, "--policy", g.policy, "--key", "alice", "-d", "", url+"/any/a"); got.Outcome != "denied" {
		t.Fatalf("got %+v", got)
	}
	t.Log("between grant and reserve")
	post(kept, "/any/a", client.CallOptions{}).wantError(t, "stale_witness", false, "")
	granted.Authority, kept.Authority = authority, authority
	post(granted, "/any/a", client.CallOptions{}).wantError(t, "stale_witness", false, "denies")
	api.want(t, 0)
	if renewed := post(kept, "/any/a", client.CallOptions{}).want(t, 200, "answered", "call 1").result.Grant; renewed == nil || renewed.Epoch != 2 {
		t.Fatalf("the renewed grant is %+v", renewed)
	}
	t.Log("between reserve and use")
	post(reserved, "/v1/deploy", client.CallOptions{}).want(t, 200, "answered", "call 2")
	post(budget, "/v1/chat", client.CallOptions{Reservation: reservation}).want(t, 200, "answered", "call 3")
	t.Log("between use and call")
	used.send(url).want(t, 200, "answered", "call 4: used")
	t.Log("between call and retry")
	g.publish(t, "owner", issuer.Rotation{}, "alice", "bob")
	post(reserved, "/v1/deploy", client.CallOptions{}).want(t, 200, "replayed", "call 2")
	post(budget, "/v1/chat", client.CallOptions{Reservation: reservation}).want(t, 200, "replayed", "call 3")
	api.want(t, 4)
	g.wantUsed(t, budget.Grant, 7)
}

func TestGatewayFailsClosedAfterTheOwnerChanges(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice", "bob"), newCountingAPI(t, nil)
	gw := g.gateway(t, "gw1", api)
	old, reserved := g.transport(t, "alice", "POST /any/a"), g.transport(t, "alice", "POST /v1/deploy")
	before := pay(t, old, gw.url, "/any/a", "old")
	g.reserve(t, reserved, 1)
	g.reserve(t, g.transport(t, "alice", "POST /v1/held"), 1)
	g.publish(t, "owner", issuer.Rotation{Owner: g.public("heir")}, "alice", "bob")
	g.publish(t, "heir", issuer.Rotation{}, "alice")
	owner, heir := fmt.Sprintf("%x", g.public("owner")), fmt.Sprintf("%x", g.public("heir"))
	restart := func(flags ...string) {
		check(t, gw.stop())
		gw = g.gateway(t, "gw1", api, flags...)
	}

	restart()
	callThrough(g.transport(t, "alice", "POST /any/a"), newPost(t, gw.url+"/any/a", ""), client.CallOptions{}).
		wantError(t, "refused", false, "restart it with --owner "+heir)

	restart("--owner", heir)
	restart()
	before.send(gw.url).want(t, 403, "refused", "--owner "+owner)
	callThrough(reserved, newPost(t, gw.url+"/v1/deploy", ""), client.CallOptions{}).wantError(t, "refused", false, "--owner "+owner)
	old.Authority = g.serve(t, nil, "authority", "ops.yaml", "--key", "heir").url
	callThrough(old, newPost(t, gw.url+"/any/a", "new"), client.CallOptions{}).want(t, 200, "answered", "call 1: new")
	// A hold that has lapsed under the old key does not stand in the way.
	callThrough(g.transport(t, "alice", "POST /v1/held"), newPost(t, gw.url+"/v1/held", ""), client.CallOptions{}).want(t, 200, "answered", "call 2")

	restart("--owner", heir, "--owner", owner)
	before.send(gw.url).want(t, 200, "answered", "call 3: old")
	g.wantUsed(t, old.Grant, 2)

	out := expect(t, 2, g.home, "gateway", "--id", "gw1", "--policy", "unpublished", "--upstream", api.URL, "--listen", "127.0.0.1:0")
	if !strings.Contains(out.stderr, "publish it first") {
		t.Fatal(out)
	}
}

func TestGatewayCallReservesAgainAfterALapse(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice"), newCountingAPI(t, nil)
	url, _ := g.embed(t, t.TempDir(), g.options(api.URL), nil)
	alice := g.transport(t, "alice", "POST /v1/held")
	lapsed := g.reserve(t, alice, 1)
	callThrough(alice, newPost(t, url+"/v1/held", ""), client.CallOptions{Reservation: lapsed}).wantError(t, "expired", false, "")
	if got := callThrough(alice, newPost(t, url+"/v1/held", ""), client.CallOptions{}).want(t, 200, "answered", "call 1"); got.result.Reservation == lapsed {
		t.Fatal("a lapsed hold was used")
	}
}

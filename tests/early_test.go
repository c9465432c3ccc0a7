package tests

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestTheCommandLineAndMCPAskForEarlyConfirmation(t *testing.T) {
	t.Parallel()
	n := sharedNetwork(t)
	f := newFixture(t, n.newHome(t), "alice")
	grant := f.grant(t, "alice", budget)
	reserve := func(flags ...string) { f.do(t, 0, append([]string{"reserve", grant, "--key", "alice"}, flags...)...) }
	for _, tc := range []struct {
		name, settings string
		act            func()
		early          bool
	}{
		{"a command", "", func() { reserve() }, true},
		{"MCP", "", func() {
			connectModel(t, f.home, "--key", "alice", "--grant", grant).want("used yes", "reserve", `{"resource":%q,"amount":1,"use":true}`, budget)
		}, true},
		{"--receipt", "", func() { reserve("--receipt", "receipt.json") }, false},
		{"early = false", "early = false\n", func() { reserve() }, false},
	} {
		tap := new(streamTap)
		check(t, os.WriteFile(filepath.Join(f.home, "client.toml"), append(tap.through(t, n.config).Encode(), tc.settings...), 0o644))
		// A verdict may come before any stream is open.
		eventually(t, tc.name+" offers a command on a stream", func() bool {
			tc.act()
			return tap.early.Load()+tap.plain.Load() > 0
		})
		if early, plain := tap.early.Load(), tap.plain.Load(); (early > 0) != tc.early || (plain > 0) == tc.early {
			t.Errorf("%s: %d offers ask for early confirmation, and %d do not", tc.name, early, plain)
		}
	}
}

func proofIn(t *testing.T, header http.Header) (*gatewayapi.Pass, *pb.Proof) {
	t.Helper()
	pass, err := gatewayapi.ReadPass(header)
	check(t, err)
	p, err := proof.Decode(pass.Proof)
	check(t, err)
	return pass, p
}

func TestAGatewayTakesAnEarlyProof(t *testing.T) {
	t.Parallel()
	g, api := newGuarded(t, "alice"), newCountingAPI(t, nil)
	config := g.config
	config.Early = true
	agent := g.transport(t, "alice", "POST /any/thing")
	var err error
	agent.Client, err = client.New(config)
	check(t, err)
	defer agent.Client.Close()

	// story makes a call, and tells what each attempt showed and was told.
	story := func(url string) (told string) {
		watched, before := *agent, len(api.seen())
		watched.Base = tripFunc(func(r *http.Request) (*http.Response, error) {
			res, err := agent.Base.RoundTrip(r)
			if err == nil && r.URL.Path != gatewayapi.TermsPath {
				shown := "header"
				if _, p := proofIn(t, r.Header); len(p.Confirmations) > 0 {
					shown = "early"
				}
				told += fmt.Sprintf("%s: %s. ", shown, res.Header.Get(gatewayapi.OutcomeHeader))
			}
			return res, err
		})
		callThrough(&watched, newPost(t, url+"/any/thing", "hello"), client.CallOptions{}).want(t, http.StatusOK, gatewayapi.Answered, "hello")
		api.want(t, before+1)
		return told
	}
	byDefault := g.gateway(t, "gw1", api)
	eventually(t, "a gateway answers an early proof", func() bool { return story(byDefault.url) == "early: answered. " })

	var early paid
	eventually(t, "a use has an early proof", func() bool {
		early = pay(t, agent, byDefault.url, "/any/thing", "hello")
		return early.result.Receipt.Early()
	})
	before := len(api.seen())
	for name, spoil := range map[string]func(*pb.Proof){
		"too few sign":    func(p *pb.Proof) { p.Confirmations = p.Confirmations[:2] },
		"one signs twice": func(p *pb.Proof) { p.Confirmations[2] = p.Confirmations[0] },
		"one is altered":  func(p *pb.Proof) { p.Confirmations[1].Signature[0] ^= 1 },
	} {
		spoilt := early
		spoilt.header = early.header.Clone()
		pass, p := proofIn(t, early.header)
		spoil(p)
		pass.Proof = wire.Encode(p)
		pass.Write(spoilt.header)
		if got := spoilt.send(byDefault.url); got.outcome != gatewayapi.Refused && got.outcome != gatewayapi.Unavailable {
			t.Errorf("%s: got %+v", name, got)
		}
	}
	api.want(t, before)
	early.send(byDefault.url).want(t, http.StatusOK, gatewayapi.Answered, "hello")

	opts := g.options(api.URL)
	off, _ := g.embed(t, t.TempDir(), opts, nil)
	if told := story(off); told != "header: answered. " {
		t.Errorf("with early confirmation off: %s", told)
	}

	// One node cannot tell a gateway that the validators are still the same.
	opts.Chain.Early, opts.Chain.Nodes = true, slices.Clone(config.Nodes)
	for i := 1; i < len(config.Nodes); i++ {
		broken := httptest.NewServer(http.NotFoundHandler())
		defer broken.Close()
		opts.Chain.Nodes[i] = broken.URL
	}
	cutOff, _ := g.embed(t, t.TempDir(), opts, nil)
	eventually(t, "the agent falls back on a header", func() bool {
		told := story(cutOff)
		if told == "early: answered. " {
			t.Fatal("a gateway takes an early proof on one node's word")
		}
		return told == "early: unavailable. header: answered. "
	})
}

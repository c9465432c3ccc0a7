package audit_test

import (
	"context"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/inspect/audit"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// boaster is a node that misstates its height.
type boaster struct {
	audit.Source
	height int64
}

func (b boaster) Status(context.Context) (rpc.Status, error) {
	return rpc.Status{Earliest: 1, Latest: b.height}, nil
}

func TestAChainWithHoldsAndAValidatorChange(t *testing.T) {
	t.Parallel()
	network, err := testnet.Start(t.Context(), testnet.Options{Home: t.TempDir(), Validators: 1, ChainID: abcitest.ChainID, Params: func(p *config.Params) {
		p.Admins, p.AdminThreshold = []string{hex.EncodeToString(abcitest.Public("admin"))}, 1
	}})
	must(t, err)
	t.Cleanup(func() { must(t, network.Stop()) })
	agents, err := client.New(network.Client)
	must(t, err)
	defer agents.Close()
	var commands, height int64
	do := func(c *authz.Command, want authz.Outcome) *authz.Command {
		t.Helper()
		r, err := agents.Submit(t.Context(), c.Tx)
		if must(t, err); r.Outcome != want || r.Cause != (client.ID{}) {
			t.Fatalf("got %+v, want %s on chain", r, want)
		}
		commands, height = commands+1, r.Height
		return c
	}
	p := abcitest.NewPolicy("ops",
		abcitest.Permission{Agent: "alice", Resource: "brief", HoldMs: 1}, abcitest.Permission{Agent: "bob", Resource: "brief", HoldMs: 1},
		abcitest.Permission{Agent: "alice", Resource: "long", Ceiling: 10, HoldMs: uint64(time.Hour.Milliseconds())})
	do(p.Publish(), authz.Published)
	lapsing, released := do(p.Reserve("alice", "brief"), authz.Reserved), do(p.Take("alice", "long", 10, false), authz.Reserved)
	v := network.Genesis.Doc.Validators[0]
	do(abcitest.Govern(&pb.Govern{Sequence: 1, Validators: []*pb.Validator{{PublicKey: v.PubKey.Bytes(), Power: v.Power + 1}}}), authz.Governed)
	do(p.Release("alice", released), authz.Released)
	do(p.Use("alice", lapsing), authz.Expired)
	do(p.Take("bob", "brief", 1, true), authz.Used)
	do(p.Use("alice", do(p.Take("alice", "long", 10, false), authz.Reserved)), authz.Used)

	source, err := rpc.NewNode(network.Client.Nodes[0], rpc.NewHTTPClient())
	must(t, err)
	run := func(source audit.Source, bounds audit.Bounds) (audit.Report, error) {
		return audit.Run(t.Context(), network.Genesis, source, bounds, func(int64, int64) {})
	}
	others := audit.Bounds{Nodes: 3, Least: height + 1, Most: height + 1, Patience: time.Minute}
	for _, node := range []audit.Source{source, boaster{source, 1 << 40}} {
		report, err := run(node, others)
		if err != nil || report.Violations != 0 || report.Commands != commands || report.Blocks != height+1 || report.Compared != 3 {
			t.Fatalf("%+v, %v: %v", report, report.First, err)
		}
		last, err := source.Block(t.Context(), height+1)
		if must(t, err); report.Last.Height != last.Height || !report.Last.Time.Equal(last.Time) || report.Last.Hash != last.Hash().String() {
			t.Errorf("the last block is given as %+v", report.Last)
		}
		if client.ID(last.ValidatorsHash) == client.ID(network.Genesis.Doc.ValidatorHash()) {
			t.Error("the validators have not changed")
		}
	}

	if _, err := run(boaster{source, 0}, audit.Bounds{}); err == nil || !strings.Contains(err.Error(), "no blocks") {
		t.Errorf("a node with no blocks gives %v", err)
	}
	others.Patience = 0
	if _, err := run(boaster{source, height}, others); err == nil || !strings.Contains(err.Error(), "other nodes had reached") {
		t.Errorf("a short node gives %v", err)
	}
}

func TestOneNodeCannotMoveTheHeight(t *testing.T) {
	for _, c := range []struct {
		heights []int64
		chosen  int
		least   int64
	}{
		{[]int64{50, 50, 50, 50}, 0, 50},
		{[]int64{3, 50, 50, 50}, 1, 50},
		{[]int64{0, 50, 50, 50}, 1, 50},
		{[]int64{50, 3, 50, 50}, 0, 50},
		{[]int64{50, 9999, 50, 50}, 0, 50},
		{[]int64{50, 9999}, 0, 0},
	} {
		var urls []string
		for _, height := range c.heights {
			node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				_, _ = fmt.Fprintf(w, `{"result":{"sync_info":{"earliest_block_height":"1","latest_block_height":"%d"}}}`, height)
			}))
			t.Cleanup(node.Close)
			// A node that is listed twice is still one.
			urls = append(urls, node.URL, node.URL)
		}
		survey, err := audit.TakeSurvey(t.Context(), urls, rpc.NewHTTPClient())
		must(t, err)
		source, err := survey.Choose()
		if must(t, err); source.URL != urls[2*c.chosen] || survey.Bounds(source).Least != c.least {
			t.Errorf("%v: chose %s of %v, with %+v", c.heights, source.URL, urls, survey.Bounds(source))
		}
	}
}

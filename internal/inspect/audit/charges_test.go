package audit_test

import (
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/inspect/audit"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestAnAuditReplaysAndSumsCharges(t *testing.T) {
	t.Parallel()
	network, err := testnet.Start(t.Context(), testnet.Options{Home: t.TempDir(), Validators: 1, ChainID: abcitest.ChainID})
	must(t, err)
	t.Cleanup(func() { must(t, network.Stop()) })
	chain, err := client.New(network.Client)
	must(t, err)
	defer chain.Close()
	team := []abcitest.Parent{{Resource: "team", Ceiling: 100, Per: pb.Per_PER_MONTH}}
	p := abcitest.NewPolicy("llm", abcitest.Permission{Agent: "alice", Resource: "own", Ceiling: 50, Per: pb.Per_PER_DAY, Within: team}).Gateways("gate")
	cheap, dear := p.Metered("alice", "own", 10, true, "gate"), p.Metered("alice", "own", 10, true, "gate")
	for _, c := range []*authz.Command{p.Publish(), cheap, dear, p.Charge("gate", cheap, 3), p.Charge("gate", dear, 14)} {
		if result, err := chain.Submit(t.Context(), c.Tx); err != nil || !result.Outcome.OK() {
			t.Fatal(result, err)
		}
	}
	source, err := rpc.NewNode(network.Client.Nodes[0], rpc.NewHTTPClient())
	must(t, err)
	report, err := audit.Run(t.Context(), network.Genesis, source, audit.Bounds{}, func(int64, int64) {})
	if must(t, err); report.First != nil || len(report.Charges) != 1 || report.Charges["llm"] != (audit.Charges{Count: 2, Cost: 17, Overage: 4}) {
		t.Errorf("the report is %+v", report)
	}
}

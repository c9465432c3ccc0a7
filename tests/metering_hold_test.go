package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/client"
)

func TestAHoldIsMeteredByTheGatewayThatItNames(t *testing.T) {
	t.Parallel()
	g, api := newMetered(t, roomyBudgets, "alice"), newMock(t)
	grant, receipt := filepath.Join(g.home, "alice.grant"), filepath.Join(g.home, "charge.receipt")
	check(t, os.WriteFile(grant, g.spender(t, "alice", "alice").Grant.Encode(), 0o600))
	gw := g.meteringGateway(t, api)
	expect(t, 2, g.home, "reserve", grant, "--key", "alice", "--gateway", "nowhere")
	hold := g.do(t, 0, "reserve", grant, "--key", "alice", "--amount", "5000", "--gateway", gw.url)
	g.call(t, 0, grant, "--key", "alice", "--reservation", hold.Tx.String(), "--data", chatBody("hello", false), gw.url+chatPath)
	bill := g.bill(t, hold.Tx)
	mentions(t, expect(t, 0, g.home, "status", hold.Tx.String(), "--json").stdout, fmt.Sprintf(`"since":"charged","cost":%d,"charge":"%s"`, api.Tokens(), bill.Tx))
	expect(t, 0, g.home, "status", bill.Tx.String(), "--receipt", receipt)
	mentions(t, expect(t, 0, g.home, "verify", receipt).stdout, "charged", bill.Gateway)

	m := connectModel(t, g.home, "--key", "alice", "--grant", grant, "--gateway", "llm="+gw.url)
	held := m.want("reserved no", "reserve", `{"resource":"alice","amount":600000,"gateway":"llm"}`)
	if team := held.Budget.Within[0]; team.Held != 600000 || team.Used != bill.Cost || team.Capacity != 10000000 {
		t.Errorf("the team stands at %+v", team)
	}
	if r := m.want("exhausted no", "reserve", `{"resource":"alice","amount":600001}`); r.Full.Resource != "alice" || !r.Full.Pending || !strings.Contains(r.Next, "tied up") {
		t.Errorf("a second reserve gets %+v", r)
	}
	use := m.want("answered yes", "call", `{"path":%q,"body":%q,"reservation":%q}`, chatPath, chatBody("hello", false), held.Reservation)
	id, err := client.ParseID(held.Reservation)
	check(t, err)
	cost := g.bill(t, id).Cost
	if r := m.want("used earlier", "status", `{"tx":%q}`, use.Tx); r.Cost == nil || *r.Cost != cost || r.Resume == "" {
		t.Errorf("the use's status is %+v", r)
	}
}

package usage

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/attest/witness"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// node answers with two periods at a time.
func node(t *testing.T, now time.Time, periods []*pb.Tally) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var call struct{ Params struct{ Data string } }
		var q pb.UsageQuery
		if err := json.NewDecoder(r.Body).Decode(&call); err != nil {
			return
		}
		if data, err := hex.DecodeString(call.Params.Data); err != nil || q.Unmarshal(data) != nil {
			return
		}
		u := &pb.Usage{TimeMs: now.UnixMilli()}
		for _, p := range periods {
			if u.More = len(u.Periods) == 2; !u.More && p.Period.EndMs > q.FromMs {
				u.Periods = append(u.Periods, p)
			}
		}
		_, _ = fmt.Fprintf(w, `{"result":{"response":{"height":"1","value":%q}}}`, base64.StdEncoding.EncodeToString(wire.Encode(u)))
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func TestEarlierPeriods(t *testing.T) {
	alice, gone := ed25519.NewKeyFromSeed(make([]byte, 32))[32:], []byte{0xab}
	file, err := policyfile.Parse("p.yaml", fmt.Appendf(nil, "policy: p\nutc_offset: -5\nagents: {alice: '%x'}\nresources: {r: {capacity: 100, per: month, allow: []}}", alice))
	check(t, err)
	key, err := witness.NewKey(pb.Scheme_SCHEME_OPENING, nil)
	check(t, err)
	now := time.Date(2400, time.March, 1, 4, 0, 0, 0, time.UTC) // still 29 February, five hours west
	var periods []*pb.Tally
	for back := 6; back >= 0; back-- {
		period := authz.PeriodAt(pb.Per_PER_MONTH, file.UTCOffset, now.AddDate(0, -back, 0).UnixMilli())
		periods = append(periods, &pb.Tally{Period: period, Used: uint64(10 + back), Agents: []*pb.AgentTally{{Agent: alice, Uses: 1}, {Agent: gone, Uses: 2}}})
	}
	// One node of three claims a time in the next year.
	nodes := []string{node(t, now, periods), node(t, now, periods), node(t, now.AddDate(1, 0, 0), periods)}
	chain, err := client.New(client.Config{ChainID: "c", Trust: []string{client.ID{1}.String()}, Nodes: nodes})
	check(t, err)
	report, err := Gather(t.Context(), chain, issuer.Compile("c", file, issuer.Secret{}, key, 1), 4)
	check(t, err)
	r := report.Resources["r"]
	if r.Used != 10 || r.Left != 90 || !r.Resets.Equal(now.Add(time.Hour)) || len(r.Earlier) != 4 || r.Earlier[0].Used != 11 || r.Earlier[3].Used != 14 ||
		r.Agents["alice"].Uses != 1 || r.Earlier[0].Agents["ab"].Uses != 2 {
		t.Errorf("got %+v", r)
	}
}

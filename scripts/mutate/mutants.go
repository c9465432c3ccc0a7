package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/fairbind/fairbind/internal/lab/sim/checker"
)

// A mutant is the product with one safeguard taken out.
type mutant struct {
	name string
	// breaks is a property that the simulator's checker must find broken.
	breaks string
	// fails is instead a unit test that must fail, for what the simulator does not run.
	fails   unitTest
	patches []patch
}

type unitTest struct{ dir, name string }

// A patch replaces text that occurs exactly once in a file.
type patch struct{ file, old, new string }

var mutants = []mutant{
	{name: "no-held-bit", breaks: checker.FirstArrival, patches: []patch{
		{"fairmempool/pool_report.go", "r.Held[i] = behind.holds(w.Command, stamp)", ""},
	}},
	{name: "direct-if-some-name-it", breaks: checker.Evidence, patches: []patch{
		{"fairmempool/poll.go", "} else if !b.abstains {", "} else if false {"},
		{"fairmempool/poll.go", "return quorum.Of(power, t.total)", "return power > 0"},
		{"fairmempool/direct.go", "return Report{}, false", "return Report{Power: r.Power}, false"},
	}},
	{name: "direct-is-never-held", breaks: checker.FirstArrival, patches: []patch{
		{"fairmempool/direct.go", "n.Stamp, n.Behind > cleared", "n.Stamp, false"},
	}},
	{name: "only-the-latest-rival-direct", breaks: checker.BatchOrder, patches: []patch{
		{"fairmempool/direct.go", "n.Stamp, n.Behind > cleared", "n.Stamp, n.Behind > len(isDirect) || n.Behind > 0 && !isDirect[n.Behind-1]"},
		{"fairmempool/direct.go", "r.behind(i) > cleared", "r.behind(i) > len(isDirect) || r.behind(i) > 0 && !isDirect[r.behind(i)-1]"},
	}},
	{name: "past-the-named-is-clear", breaks: checker.FirstArrival, patches: []patch{
		{"fairmempool/direct.go", "n.Stamp, n.Behind > cleared", "n.Stamp, n.Behind > cleared && n.Behind <= len(isDirect)"},
	}},
	{name: "late-for-any-height", breaks: checker.Evidence, patches: []patch{
		{"fairmempool/late.go", "wire.Uint64(uint64(height))", "wire.Uint64(0)"},
	}},
	{name: "vote-names-what-its-block-publishes", breaks: checker.Evidence, patches: []patch{
		{"fairmempool/pool_report.go", "published[e.ID] != nil || executes[e.ID]", "executes[e.ID]"},
	}},
	{name: "no-waiting-behind-held", breaks: checker.BatchOrder, patches: []patch{
		{"fairmempool/order.go", "t.held(c) || keys.blocked(c)", "t.held(c)"},
	}},
	{name: "one-third-quorum", breaks: checker.Evidence, patches: []patch{
		{"internal/attest/quorum/quorum.go", "2*uint64(total)/3", "uint64(total)/3"},
	}},
	{name: "median-only", breaks: checker.FirstArrival, patches: []patch{
		{"fairmempool/order.go", "precedenceGraph(t, keys)", "newCommandGraph(len(commands), nil)"},
	}},
	{name: "unrelated-edges", breaks: checker.FirstArrival, patches: []patch{
		{"fairmempool/order.go", "precedenceGraph(t, keys)", "precedenceGraph(t, &conflictIndex{claims: keys.claims, keys: []keyHolders{{exclusive: ranked}}})"},
	}},
	{name: "hash-order-in-batch", breaks: checker.Separation, patches: []patch{
		{"fairmempool/order.go", "for _, batch := range batches {", `for _, batch := range batches {
			slices.SortFunc(batch, func(a, b int) int { return strings.Compare(commands[a].ID, commands[b].ID) })`},
	}},
	{name: "no-round-check", breaks: checker.Evidence, patches: []patch{
		// The round is inside the signed bytes, so ignoring it means trying each.
		{"fairmempool/poll.go", "return key != nil && key.VerifySignature(message, s.Signature)", `for other := int32(0); key != nil && other < round+8; other++ {
			if key.VerifySignature(message, s.Signature) {
				return true
			}
			message = cmttypes.VoteExtensionSignBytes(r.ChainID, &cmtproto.Vote{Height: height, Round: other, Extension: s.Report})
		}
		return false`},
	}},
	{name: "no-binding", breaks: checker.Safety, patches: []patch{
		// A reservation is on record, and no longer stands in a rival's way.
		{"authz/holds.go", "total := account.Held + account.Used + amount", "total := account.Used + amount"},
	}},
	{name: "one-share-for-all", breaks: checker.Liveness, patches: []patch{
		{"fairmempool/share.go", "if w.Publisher == publisher {", "if true {"},
	}},
	{name: "stamp-at-the-check", breaks: checker.FirstArrival, patches: []patch{
		{"fairmempool/place.go", "p.admit(c, pl.stamp)", "p.admit(c, p.clock.stamp())"},
	}},
	{name: "report-misses-a-check", breaks: checker.FirstArrival, patches: []patch{
		{"fairmempool/place.go", "place.state != parked", "place.state == expected"},
	}},
	{name: "no-lobby", breaks: checker.Refusals, patches: []patch{
		{"abci/early.go", "l.taken[party] >= room", "room >= 0"},
	}},
	{name: "no-lanes", breaks: checker.Room, patches: []patch{
		{"fairmempool/lane.go", "if u == nil || u.total == 0 {", "if true {"},
	}},
	{name: "a-quarter-busy", breaks: checker.Refusals, patches: []patch{
		{"fairmempool/pool.go", "return p.used.room(c, p.limits)", `if c.weight() == 1 && c.ID[0]%4 == 0 {
			return ErrBusy
		}
		return p.used.room(c, p.limits)`},
	}},
	{name: "deadlines-by-block-time", breaks: checker.TimelyUse, patches: []patch{
		{"abci/protocol.go", "if a.ledger.Charter().Protocol == 1 {", "if true {"},
	}},
	{name: "reserve-frees-by-its-own-time", breaks: checker.TimelyUse, patches: []patch{
		{"authz/holds.go", "account, b.at.HorizonMs,", "account, max(b.at.HorizonMs, b.at.ArrivedMs),"},
	}},
	{name: "through-passes-a-use", breaks: checker.TimelyUse, patches: []patch{
		{"fairmempool/pool_report.go", "b.through = min(b.through, stamp)", ""},
	}},
	{name: "stamps-never-set-back", breaks: checker.Recovery, patches: []patch{
		{"fairmempool/clock.go", "if c.last-now <= farAhead {", "if true {"},
	}},
	{name: "a-parent-is-not-checked", breaks: checker.Safety, patches: []patch{
		{"authz/budget.go", "if fits {", "if fits || level > 0 {"},
	}},
	{name: "siblings-are-no-rivals", breaks: checker.FirstArrival, patches: []patch{
		{"authz/command.go", "if len(id) > 0 {", "if len(id) < 0 {"},
	}},
	{name: "a-period-is-entered-again", breaks: checker.Totals, patches: []patch{
		{"authz/period.go", "at = max(at, accountOf(", "_ = max(at, accountOf("},
	}},
	{name: "periods-by-block-time", breaks: checker.Totals, patches: []patch{
		{"authz/period.go", "at := b.at.ArrivedMs", "at := b.timeMs"},
	}},
	{name: "periods-ignore-the-offset", breaks: checker.Totals, patches: []patch{
		{"authz/period.go", "int(utcOffset)*60", "0"},
	}},
	{name: "overage-in-a-closed-period", breaks: checker.Totals, patches: []patch{
		{"authz/charge.go", "if bill.Cost > bill.Amount {", "if false {"},
	}},
	{name: "a-charge-returns-to-one-level", breaks: checker.Totals, patches: []patch{
		{"authz/account.go", "range accountsOf(bill.Holder, use.GetLevels()) {", "range accountsOf(bill.Holder, use.GetLevels())[:1] {"},
	}},
	{name: "any-gateway-may-be-named", breaks: checker.Safety, patches: []patch{
		{"authz/reserve.go", "return unlisted(b.state, r)", "return nil"},
	}},
	{name: "a-metered-use-is-firm", breaks: checker.Refusals, patches: []patch{
		{"authz/reserve.go", "return levels == nil && metering == nil", "return levels == nil"},
	}},
	{name: "a-one-shot-use-is-charged", breaks: checker.Refusals, patches: []patch{
		{"authz/charge.go", " && !use.Metering.OneShot", ""},
	}},
	{name: "client-counts-nodes", fails: unitTest{"client", "TestRefusalsAreWeighedByPower"}, patches: []patch{
		{"client/power.go", "return 3*denying > total", "return denying >= 0 && 3*len(denials) > len(set.Validators)"},
	}},
	{name: "no-blame-for-stale-commands", fails: unitTest{"internal/validator/metrics", "TestStaleCommandsCountAgainstTheirPublisher"}, patches: []patch{
		{"internal/validator/metrics/validators.go", "v.Stale++", ""},
	}},
}

// apply returns the patched content of each file that the mutant changes.
func (m mutant) apply(root string) (map[string]string, error) {
	files := map[string]string{}
	for _, p := range m.patches {
		if _, ok := files[p.file]; !ok {
			data, err := os.ReadFile(filepath.Join(root, p.file))
			if err != nil {
				return nil, fmt.Errorf("the patch no longer applies: %w", err)
			}
			files[p.file] = string(data)
		}
		if n := strings.Count(files[p.file], p.old); n != 1 {
			return nil, fmt.Errorf("the patch no longer applies: %s has %q %d times", p.file, p.old, n)
		}
		files[p.file] = strings.Replace(files[p.file], p.old, p.new, 1)
	}
	return files, nil
}

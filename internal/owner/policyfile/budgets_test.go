package policyfile

import (
	"fmt"
	"strings"
	"testing"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

var teamYAML = `policy: team
utc_offset: "+02:00"
gateways:
  llm: ` + keyB + `
agents:
  alice: ` + keyA + `
resources:
  team:
    capacity: $50
    per: day
  alice:
    capacity: $10
    per: day
    within: team
    allow: [{agents: [alice], action: POST /v1/*}]
`

func editTeam(oldNew ...string) string { return edit(teamYAML, oldNew...) }

func TestBudgetsAreRead(t *testing.T) {
	file := mustParse(t, teamYAML)
	levels := file.Levels(file.Resource("alice"))
	if len(levels) != 2 || levels[1].Capacity != 50e6 || !levels[1].Dollars || levels[0].Per != pb.Per_PER_DAY ||
		!file.Gateways["llm"].Equal(testKey(2)) || len(file.Warnings) > 0 {
		t.Errorf("got %+v", file)
	}
	for text, want := range map[string]int32{`"+02:00"`: 120, "+02:00": 120, "-05:30": -330, "+0545": 345, "-5": -300, "Z": 0, "+14:00": 840} {
		if got := mustParse(t, editTeam(`"+02:00"`, text)).UTCOffset; got != want {
			t.Errorf("the offset %s is read as %d minutes", text, got)
		}
	}
	for _, text := range strings.Fields("Europe/Berlin 120 -300 02:00 +14:01 +02:60 UTC+2 +5.5") {
		wantError(t, editTeam("+02:00", text), fmt.Sprintf("ops.yaml:2: invalid utc_offset %q", text))
	}
}

func TestDollarsAreExact(t *testing.T) {
	for text, want := range map[string]uint64{
		"$0.25": 250_000, "$1_000": 1e9, "$0.125": 125_000, "$1.1250": 1_125_000, "$0.000002": 2, "$8.20": 8_200_000, "$4611686018427.387904": MaxCapacity,
	} {
		r := mustParse(t, editTeam("$50", text)).Resource("team")
		if again := mustParse(t, editTeam("$50", r.Amount(want))).Resource("team"); r.Capacity != want || again.Capacity != want {
			t.Errorf("%s is read as %d, and shown as %s", text, r.Capacity, r.Amount(want))
		}
	}
	for _, text := range strings.Split("$|$0|$1,000|$1,50|$1.000|$1.250|$050|$.5|$5.|$-5|$ 5|5$|$5k|$1e3|$0.0000001|${CAP}|0.25|$4611686018427.387905|$99999999999999999999", "|") {
		wantError(t, editTeam("$50", text), fmt.Sprintf("ops.yaml:9: invalid capacity %q", text))
	}
}

func TestMistakesInBudgets(t *testing.T) {
	const team = "    capacity: $50\n    per: day\n"
	var gateways string
	for i := range uint32(33) {
		gateways += fmt.Sprintf("  g%d: \"%x\"\n", i, testKey(10+i))
	}
	for want, text := range map[string]string{
		`10: unknown period "Day"; did you mean "day"?`:                 editTeam("day", "Day"),
		`10: unknown period "24h"; expected one of hour, day`:           editTeam("day", "24h"),
		`14: unknown resource "taem" in "within"; did you mean "team"?`: editTeam("within: team", "within: taem"),
		`14: "within" is a list`:                                        editTeam("within: team", "within: [team]"),
		`11: resource "team" lies within itself: "team" within "alice"`: editTeam(team, team+"    within: alice\n"),
		`15: budgets are nested deeper than the limit of 3`:             editTeam(team, team+"    within: b\n") + "  b: {capacity: 9, within: c}\n  c: {capacity: 9}\n",
		`8: missing key "allow" in resource "team"`:                     editTeam("    within: team\n", ""),
		`8: missing key "capacity" in resource "team", which others`:    editTeam("    capacity: $50\n", ""),
		`11: missing key "capacity" in resource "alice", which "per"`:   editTeam("    capacity: $10\n", ""),
		`9: a capacity of 1 makes resource "team" one-shot`:             editTeam(team, "    capacity: 1\n"),
		`4: the public key of gateway "llm" has no value`:               editTeam(keyB, ""),
		`5: gateway "two" has the same key as "llm" on line 4`:          editTeam(keyB, keyB+"\n  two: "+keyB),
		`36: the policy passes the limit of 32 gateways`:                editTeam("gateways:\n", "gateways:\n"+gateways),
	} {
		wantError(t, text, "ops.yaml:"+want)
	}
	wide := edit(widePolicy(MaxPermissions/2+1), "{allow", "{capacity: 2, within: all, allow") + "  all: {capacity: 9}\n"
	wantError(t, wide+"witness: zk\n", "counts each once for every level")
}

func TestWarningsAboutBudgets(t *testing.T) {
	for want, text := range map[string]string{
		`12: "alice" can never reach its capacity of $60.00`:            editTeam("$10", "$60"),
		`12: "alice" can never reach its capacity of $70.00`:            editTeam("$10", "$70", "$50\n    per: day", "$50\n    per: month"),
		`12: "alice" has a capacity of 10 and lies within "team" of $5`: editTeam("$10", "10"),
		`2: "utc_offset" does nothing`:                                  editTeam("    per: day\n", ""),
		`4: gateway "llm" has the key of agent "alice"`:                 editTeam(keyB, keyA),
		`10: the "hold" of "team" does nothing`:                         editTeam("$50", "$50\n    hold: 1m"),
	} {
		if got := mustParse(t, text).Warnings; len(got) != 1 || !strings.HasPrefix(got[0], "ops.yaml:"+want) {
			t.Errorf("got %q, want %s", got, want)
		}
	}
	if got := mustParse(t, editTeam("$10\n    per: day", "$600\n    per: month")).Warnings; len(got) > 0 {
		t.Errorf("a month within days gets %q", got)
	}
}

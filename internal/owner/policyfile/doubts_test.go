package policyfile

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cedar-policy/cedar-go"
)

var ruled = `policy: ops
witness: certificate
agents:
  alice: {key: ` + keyA + `, attributes: {team: outside staff, level: 3, temp: true, zones: [eu]}}
resources:
  prod:
    attributes: {needs: 2}
    allow:
      - agents: [alice]
        action: POST /jobs/{id}/run
rules: |
  forbid(principal == Agent::"alice", action == Action::"POST /jobs/{id}/run", resource == Resource::"prod") // Agent::"bob"
    when { principal.team == "outside staff" || principal.level != resource.needs };
  forbid(principal, action, resource) when { principal has temp && principal.temp == true && principal.zones.containsAny(["eu", "us"]) };
`

func TestWhatCannotMeanWhatWasMeantIsNamed(t *testing.T) {
	if got := mustParse(t, ruled).Warnings; got != nil {
		t.Fatalf("a sound file has the warnings %q", got)
	}
	for _, tc := range []struct{ from, to, want string }{
		{": outside staff", ": outside\u00a0staff", `4: the value "outside\u00a0staff" has U+00A0`},
		{": outside staff", ": “outside staff”", `4: the value "“outside staff”" has curly quotes`},
		{": outside staff", ": outside st\u0430ff", `4: the value "outside st\u0430ff" mixes Latin and Cyrillic`},
		{": outside staff", `: "${TEAM}"`, `4: the value "${TEAM}" has a variable`},
		{": outside staff", `: "\e[32moutside staff"`, `4: the value "\x1b[32moutside staff" has the stray "\x1b"`},
		{": outside staff", ": outside&nbsp;staff", `4: the value "outside&nbsp;staff" has the stray "&nbsp;"`},
		{": outside staff", ": outside staff.", `12: a rule looks for "outside staff" in principal.team, and "outside staff." does not`},
		{": outside staff", ": Outside-Staff", `12: a rule looks for "outside staff" in principal.team, and "Outside-Staff" does not`},
		{": outside staff", ": [outside staff]", `12: a rule's test of principal.team compares a list with text`},
		{`"outside staff"`, `"outside staff "`, `12: a rule looks for "outside staff "`},
		{`"outside staff"`, "\"outside\u00a0staff\"", `13: the rule's text "outside\u00a0staff" has U+00A0`},
		{"temp: true", `temp: "true"`, `14: a rule's test of principal.temp compares text with true or false`},
		{"needs: 2", `needs: "2"`, `12: a rule's test of principal.level compares a number with text`},
		{"[eu]", "[EU]", `14: a rule looks for "eu" in principal.zones, and "EU" does not`},
		{"has temp", "has tmp", `14: a rule reads "tmp" of the principal, which is set nowhere; did you mean "temp"?`},
		{"principal has temp", "context has hour", `14: a rule reads "hour" of the context`},
		{"principal has temp", `principal == "alice"`, `14: a rule compares the principal with text`},
		{`Agent::"alice"`, `Agent::"Alice"`, `12: a rule names Agent::"Alice", which the policy lacks; did you mean "alice"?`},
		{`"POST /jobs/{id}/run"`, `"POST /jobs/1234567/run"`, `12: a rule names Action::"POST /jobs/1234567/run"`},
		{"prod:", "prod\u2011eu:", `6: resource name "prod‑eu" has U+2011`},
		{": POST /jobs/{id}", ": POST /jobs/*", `10: action "POST /jobs/*/run" will match no request at a gateway: a * can only`},
	} {
		if got := strings.Join(mustParse(t, edit(ruled, tc.from, tc.to)).Warnings, "\n"); !strings.Contains(got, "ops.yaml:"+tc.want) {
			t.Errorf("%+q: got\n%s\nwant %s", tc.to, got, tc.want)
		}
	}
}

func TestAFilesWarningsAreBounded(t *testing.T) {
	got := mustParse(t, edit(widePolicy(maxDoubts+5), "action: x", "action: /x")).Warnings
	if len(got) != maxDoubts+1 || got[maxDoubts] != "ops.yaml: 5 more warnings" {
		t.Errorf("got %q", got)
	}
}

func TestValuesAsHelmRendersThem(t *testing.T) {
	file := mustParse(t, edit(ruled, "needs: 2}", "needs: 1.5e+06}\n    capacity: 1e+06\n    hold: 1d"))
	needs, _ := file.Rules.Resources["prod"].Get("needs")
	if r := file.Resources[0]; r.Capacity != 1_000_000 || r.Hold != 24*time.Hour || !needs.Equal(cedar.Long(1_500_000)) {
		t.Errorf("got %+v and %v", r, needs)
	}
	file = mustParse(t, `{"policy": "ops", "witness": "certificate", "resources": {"r": {"allow": [], "attributes": {"needs": 2.0}}},
		"rules": "permit(principal, action, resource);"}`)
	if needs, _ = file.Rules.Resources["r"].Get("needs"); !needs.Equal(cedar.Long(2)) {
		t.Errorf("2.0 in JSON is read as %v", needs)
	}
	for _, text := range []string{"2.0", "12e3"} {
		wantError(t, edit(ruled, "needs: 2", "needs: "+text), fmt.Sprintf(`attribute "needs" is %q`, text))
	}
}

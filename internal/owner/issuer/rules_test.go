package issuer

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

func withRules(rules string, edits ...string) (*policyfile.File, error) {
	return policyfile.Parse("ops.yaml", []byte(strings.NewReplacer(edits...).Replace(fmt.Sprintf(`policy: ops
witness: certificate
agents:
  alice: {key: "%x", attributes: {level: 3, teams: [sre, web], contractor: false}}
  bob: "%x"
resources:
  prod: {attributes: {needs: 2}, allow: [{agents: [alice, bob], action: POST /deploy}]}
  files: {capacity: 9, allow: [{agents: [alice], action: GET /files/*}, {agents: [alice], action: GET /files/secret}]}
rules: |
  %s
`, alice, bob, rules))))
}

func TestRules(t *testing.T) {
	for _, tc := range []struct {
		rules            string
		agent            ed25519.PublicKey
		resource, action string
		denial           string
	}{
		{`permit(principal, action, resource) when { principal.level >= resource.needs };`, alice, "prod", "", ""},
		{`permit(principal, action, resource) when { principal.level > 3 };`, alice, "prod", "", "no rule permits"},
		{`permit(principal, action == Action::"POST /deploy", resource == Resource::"prod") when { principal.teams.contains("sre") };`, alice, "", "POST /deploy?x", ""},
		{`forbid(principal == Agent::"bob", action, resource);`, bob, "prod", "", "rule 1 forbids"},
		{`forbid(principal == Agent::"bob", action, resource);`, alice, "prod", "", ""},
		// Cedar alone would skip the failing forbid, and allow.
		{`permit(principal, action, resource); forbid(principal, action, resource) when { principal.contractor };`, bob, "prod", "", "rule 2 failed"},
		{`permit(principal, action, resource);`, bob, "files", "", "does not allow"},
		{`forbid(principal, action == Action::"GET /files/secret", resource);`, alice, "", "GET /files/secret?x", "rule 1 forbids"},
		{`forbid(principal, action == Action::"GET /files/secret", resource);`, alice, "", "GET /files/a", ""},
	} {
		f, err := withRules(tc.rules)
		check(t, err)
		_, err = compile(t, "chain", f, Secret{1}, 1).Grant(tc.agent, tc.resource, tc.action)
		if (err == nil) != (tc.denial == "") || (err != nil && (!errors.Is(err, ErrDenied) || !strings.Contains(err.Error(), tc.denial))) {
			t.Errorf("%s: got %v, want %q", tc.rules, err, tc.denial)
		}
	}
}

func TestTheCommitmentCoversRulesAndAttributes(t *testing.T) {
	const rule = `permit(principal, action, resource) when { principal.level > 1 };`
	commitment := func(edits ...string) []byte {
		f, err := withRules(rule, edits...)
		check(t, err)
		return compile(t, "chain", f, Secret{1}, 1).Epoch(alice).Commitment
	}
	for _, same := range [][]string{{"> 1 };", ">   1 }; // why"}, {"[sre, web]", "[web, sre]"}, {"level: 3, teams: [sre, web]", "teams: [sre, web], level: 3"}} {
		if !bytes.Equal(commitment(same...), commitment()) {
			t.Errorf("%q changes the commitment", same)
		}
	}
	for _, other := range [][]string{{"> 1", "> 2"}, {"level: 3", "level: 4"}, {"level: 3", `level: "3"`}, {"needs: 2", "needs: 1"}} {
		if bytes.Equal(commitment(other...), commitment()) {
			t.Errorf("%q leaves the commitment as it is", other)
		}
	}
}

func TestMistakesInRulesNameTheirLine(t *testing.T) {
	const rule = "permit(principal, action, resource);\n  permit(principal, action, resource);"
	for want, edits := range map[string][]string{
		`ops.yaml:11: invalid Cedar`:                       {";\n  permit(principal,", ";\n  permit(princpal,"},
		`ops.yaml:9: "rules" need "witness: certificate"`:  {"certificate", "zk"},
		`ops.yaml:9: "rules" hold no rule`:                 {"permit", "// permit"},
		`ops.yaml:4: attribute "level" is "1.5"`:           {"level: 3", "level: 1.5"},
		`ops.yaml:4: attribute "level" is "010"`:           {"level: 3", "level: 010"},
		`ops.yaml:4: attribute "contractor" is "no"`:       {"false", "no"},
		`ops.yaml:4: unknown key "attrs"`:                  {"attributes: {level", "attrs: {level"},
		`ops.yaml:1: there are "attributes", but no "rule`: {"rules: |", "", "permit", "#"},
	} {
		if _, err := withRules(rule, edits...); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestPastedCharactersCannotDefeatAForbid(t *testing.T) {
	forbid := func(condition string) string {
		return `forbid(principal, action, resource) when { ` + condition + ` };`
	}
	for _, tc := range []struct {
		rules, attributes string
		denied            bool
	}{
		{forbid(`principal.team == "outside staff"`), "team: outside\u00a0staff", true},
		{forbid("principal.team == \"outside\u202fstaff\""), "team: outside staff", true},
		{forbid(`principal.team like "on-call*"`), "team: \u200eon\u2011call 2", true},
		{forbid(`principal.hr.teams.contains("temps")`), "hr: {teams: [temps\u200b]}", true},
		{forbid(`principal has temp`), "te\u00admp: true", true},
		{forbid("principal == Agent::\"ali\u200bce\""), "a: b", true},
		{forbid(`principal.team == "outside staff"`), "team: inside\u00a0staff", false},
		// The second reading never allows what the first denies.
		{`permit(principal, action, resource) when { principal.team == "staff" };`, "team: sta\u200bff", true},
		{forbid(`principal.team like "*\u{200b}*"`), "team: staff", false},
		{`permit(principal, action, resource) when { principal.team == "a\u{a0}b" };`, "team: a\u00a0b", false},
	} {
		f, err := withRules(tc.rules, "level: 3", tc.attributes)
		check(t, err)
		p := compile(t, "chain", f, Secret{1}, 1)
		if _, err = p.Grant(alice, "prod", ""); errors.Is(err, ErrDenied) != tc.denied {
			t.Errorf("%+q with %+q: got %v", tc.rules, tc.attributes, err)
		}
		f.Rules.Retyped = nil
		if !bytes.Equal(p.Epoch(alice).Commitment, compile(t, "chain", f, Secret{1}, 1).Epoch(alice).Commitment) {
			t.Errorf("the second reading of %+q changes the commitment", tc.rules)
		}
	}
}

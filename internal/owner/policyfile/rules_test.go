package policyfile

import (
	"strings"
	"testing"
)

func TestRulesThatWouldSilentlyNeverApply(t *testing.T) {
	const permit = "  permit(principal, action, resource);\n"
	for rules, want := range map[string]string{
		"|\n" + permit + `  forbid(principal == User::"bob", action, resource);`:                            `ops.yaml:6: unknown type "User"`,
		"|\n" + `  forbid(principal, action == Ops::Action::"x", resource);`:                                `ops.yaml:5: unknown type "Ops::Action"`,
		"|\n" + `  forbid(principal is agent, action, resource);`:                                           `ops.yaml:5: unknown type "agent"`,
		">\n" + permit + "  // not bob\n" + `  forbid(principal == Agent::"bob", action, resource);`:        `ops.yaml:4: YAML joins the lines`,
		"\n" + permit + "  // not bob\n" + `  forbid(principal == Agent::"bob", action, resource);`:         `ops.yaml:5: YAML joins the lines`,
		"|\n  // this is no User::\n" + `  forbid(principal is Agent, action == Action::"a::b", resource);`: "",
		">\n" + `  forbid(principal, action == Action::"GET http://a \" is b", resource);`:                  "",
	} {
		_, err := Parse("ops.yaml", []byte("policy: ops\nwitness: certificate\nresources: {}\nrules: "+rules))
		if (err == nil) != (want == "") || (err != nil && !strings.HasPrefix(err.Error(), want)) {
			t.Errorf("%s\ngot %v, want %q", rules, err, want)
		}
	}
}

func TestRulesAreSpelledAsNamesAre(t *testing.T) {
	file, err := Parse("ops.yaml", []byte("policy: ops\nwitness: certificate\nresources: {}\nrules: |\n  forbid(principal == Agent::\"jose\u0301\", action, resource);"))
	if err != nil {
		t.Fatal(err)
	}
	if got := string(file.Rules.Policies[0].MarshalCedar()); !strings.Contains(got, "jos\u00e9") {
		t.Errorf("got %+q", got)
	}
}

package issuer

import (
	"fmt"
	"testing"
)

// The digest hashes cedar-go's printed form of rules and attributes, and cedar-go
// prints a set in the order of its own hash function. If an update changes either,
// no owner's file gives its published commitment any more. The values are those of
// the first release: keep the old form, and never update them.
func TestTheDigestOfRulesIsAsReleased(t *testing.T) {
	const (
		all   = `permit(principal, action, resource)`
		teams = "[sre, web]"
	)
	for name, tc := range map[string]struct{ rules, teams, want string }{
		"scopes": {`@id("a") @why("b") permit(principal == Agent::"alice", action in [Action::"z", Action::"a"], resource is Resource);
  forbid(principal is Agent in Agent::"bob", action == Action::"GET /files/*", resource in Resource::"files") unless { true };`, teams,
			"7dce04dddd239aa026fb5b0d5e5f1876e863c289660024dad10eb6ef291f6be6"},
		"operators": {all + ` when { !(principal.level + 1 * -2 - 3 >= 4 || 1 < 2) && (if 1 != 2 then 1 <= 2 else 1 > 2) }
  when { principal has level && principal has "a b" && principal["a b"] like "x\*y*" && principal in resource && principal is Agent };`, teams,
			"d4e4cec4127e8524c2343a2c335e03888732470eca63b1016407df9570881002"},
		"sets in a rule": {all + ` when { ["web", "sre", "web"].containsAny(principal.teams) && [3, 1, [2, true], []].containsAll([1]) && ![Agent::"b"].isEmpty() };`, teams,
			"3ff59dd5336bba277ca9a47766b97d2a1cd4147b868c6764bba7b68aa4608f22"},
		"records in a rule": {all + ` when { {z: 1, a: {"two words": [{}], if_: "é\n\"\u{1F600}\u{7}"}, m: false}.a == context };`, teams,
			"8399bab7f412a378d151bb9f1388796d3248d457969e50b77445647405e452a7"},
		"extensions": {all + ` when { ip("10.0.0.1").isInRange(ip("10.0.0.0/8")) && decimal("1.50").lessThan(decimal("2.0")) && datetime("2026-01-02").offset(duration("1h")) > datetime("2026-01-01") };`, teams,
			"5d7fe003fa6d3666c61afe17ad53fee06672aa9b2b06292602da2e04a38d790d"},
		"a set of text": {all + ";", `[web, sre, ops, data, "", "é\n\"\a", 日本]`,
			"6d89816e010344559730bf635ada852967c265de3f916ab0ffb85b156a49677e"},
		"a mixed set": {all + ";", `[7, -1, 9223372036854775807, "7", true, false, [b, a], {k: v}, {k: w}]`,
			"e69925860e03c7426b0d30091bea0b499fe78875fbbc4b7038700970fe6b541d"},
		"records": {all + ";", `{z: 1, a: {"two words": [], é: {}}, M: [{y: 1, x: [2, 3]}, {x: 1}]}`,
			"5f68b4cba6aae97541ff7a4ab210f6dba65c10d1b796a6f796749384e09f78b6"},
		// cedar-go gives these members equal hashes, and then keeps the file's order.
		"a set with ties": {all + ";", `[true, 1, [1, 4], [2, 3], 5]`,
			"cb97224940df57f2b25372fd39a3e61c92e92bf3b965e6bcf26c946da3291583"},
	} {
		// Go walks a map in another order each time.
		for range 20 {
			f, err := withRules(tc.rules, teams, tc.teams)
			check(t, err)
			if got := fmt.Sprintf("%x", rulesDigest(f)); got != tc.want {
				t.Errorf("%s: the digest is %s, want %s", name, got, tc.want)
				break
			}
		}
	}
}

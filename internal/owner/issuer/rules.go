package issuer

import (
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/cedar-policy/cedar-go"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

// judge applies the Cedar rules to a permission of the allow lists. A forbid
// that matches denies it. If there is any permit, one must match. Cedar would
// skip a rule that fails to evaluate, a forbid too; here that denies.
func judge(rules policyfile.Rules, agent, action, resource string) error {
	err := judgeAs(func(name string) string { return name }, rules, agent, action, resource)
	if err == nil && rules.Retyped != nil {
		err = judgeAs(spelling.Retyped, *rules.Retyped, agent, action, resource)
	}
	return err
}

func judgeAs(spell func(string) string, rules policyfile.Rules, agent, action, resource string) error {
	if len(rules.Policies) == 0 {
		return nil
	}
	policies := cedar.PolicyMap{}
	for i, p := range rules.Policies {
		policies[cedar.PolicyID(strconv.Itoa(i+1))] = p
	}
	request := cedar.Request{
		Principal: cedar.NewEntityUID("Agent", cedar.String(spell(agent))),
		Action:    cedar.NewEntityUID("Action", cedar.String(spell(action))),
		Resource:  cedar.NewEntityUID("Resource", cedar.String(spell(resource))),
	}
	decision, why := cedar.Authorize(policies, cedar.EntityMap{
		request.Principal: {UID: request.Principal, Attributes: rules.Agents[agent]},
		request.Resource:  {UID: request.Resource, Attributes: rules.Resources[resource]},
	}, request)
	switch {
	case len(why.Errors) > 0:
		return fmt.Errorf("%w: rule %s failed: %s", ErrDenied, why.Errors[0].PolicyID, why.Errors[0].Message)
	case decision == cedar.Allow:
		return nil
	case len(why.Reasons) > 0:
		return fmt.Errorf("%w: rule %s forbids it", ErrDenied, why.Reasons[0].PolicyID)
	case slices.ContainsFunc(rules.Policies, func(p *cedar.Policy) bool { return p.Effect() == cedar.Permit }):
		return fmt.Errorf("%w: no rule permits it", ErrDenied)
	}
	return nil
}

// rulesDigest covers all that rules can see, and not their layout or comments.
func rulesDigest(file *policyfile.File) []byte {
	rules := file.Rules
	if len(rules.Policies) == 0 {
		return nil
	}
	var parts [][]byte
	for _, p := range rules.Policies {
		parts = append(parts, p.MarshalCedar())
	}
	for _, name := range slices.Sorted(maps.Keys(file.Agents)) {
		parts = append(parts, wire.Frame("agent", []byte(name), file.Agents[name], rules.Agents[name].MarshalCedar()))
	}
	for _, r := range file.Resources {
		parts = append(parts, wire.Frame("resource", []byte(r.Name), rules.Resources[r.Name].MarshalCedar()))
	}
	return wire.Hash("rules", parts...)
}

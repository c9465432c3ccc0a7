package policyfile

import (
	"cmp"
	"crypto/ed25519"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cedar-policy/cedar-go"
	"go.yaml.in/yaml/v3"

	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// readPolicy never takes a missing or blank "resources" or "allow" for an
// empty one: publishing a file that was cut short there would revoke grants.
func (d *keyReader) readPolicy(root *yaml.Node, keys Keys) (*File, error) {
	values, err := fields(withoutExtensions(root), "the policy", "policy", "witness", "agents", "resources", "rules", "gateways", "utc_offset")
	if err != nil {
		return nil, err
	}
	if values["policy"] == nil {
		return nil, errorAt(root, `missing key "policy", the name of the policy`)
	}
	if values["resources"] == nil {
		return nil, errorAt(root, `missing key "resources"; is the file cut short? write "resources: {}" to revoke everything`)
	}
	file := new(File)
	if file.Name, err = readPolicyName(values["policy"]); err != nil {
		return nil, err
	}
	if keys != nil {
		d.keyOf = keys(file.Name)
	}
	if file.Witness, err = readWitness(values["witness"]); err != nil {
		return nil, err
	}
	rules := Rules{Agents: map[string]cedar.Record{}, Resources: map[string]cedar.Record{}}
	if file.Agents, err = d.readAgents(values["agents"], rules.Agents); err != nil {
		return nil, err
	}
	if file.Gateways, err = d.readGateways(values["gateways"], root); err != nil {
		return nil, err
	}
	r := resourceReader{doubts: d.doubts, agents: file.Agents, attributes: rules.Resources}
	if file.Resources, err = r.resources(values["resources"]); err != nil {
		return nil, err
	}
	if err := d.checkTrees(file, r.written); err != nil {
		return nil, err
	}
	if file.UTCOffset, err = d.readOffset(values["utc_offset"], file.Resources); err != nil {
		return nil, err
	}
	if values["rules"] != nil {
		if rules.Policies, err = readRules(values["rules"], file.Witness); err != nil {
			return nil, err
		}
		rules.Retyped = retyped(rulesText(resolve(values["rules"])), rules)
		file.Rules = rules
		d.rules(resolve(values["rules"]), file)
	} else if len(rules.Agents)+len(rules.Resources) > 0 {
		err = errorAt(root, `there are "attributes", but no "rules" to read them; is the file cut short?`)
	}
	return file, err
}

// withoutExtensions drops the top-level keys that only hold anchors: "x-name" as in
// Compose, and ".name" as in GitLab. "$schema" is for editors.
func withoutExtensions(root *yaml.Node) *yaml.Node {
	if root.Kind != yaml.MappingNode {
		return root
	}
	rest := *root
	rest.Content = nil
	for pair := range slices.Chunk(root.Content, 2) {
		if key := pair[0].Value; !strings.HasPrefix(key, "x-") && !strings.HasPrefix(key, ".") && key != "$schema" {
			rest.Content = append(rest.Content, pair...)
		}
	}
	return &rest
}

type resourceReader struct {
	doubts
	agents      map[string]ed25519.PublicKey
	attributes  map[string]cedar.Record
	permissions int // in the resources read so far
	written     []written
}

func (r *resourceReader) resources(n *yaml.Node) ([]Resource, error) {
	list, err := entries(n, `"resources"`, `resources by name, or "resources: {}" to revoke everything`)
	if err != nil {
		return nil, err
	}
	resources := make([]Resource, len(list))
	for i, e := range list {
		if resources[i], err = r.resource(e); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(resources, func(a, b Resource) int { return cmp.Compare(a.Name, b.Name) })
	return resources, nil
}

func (r *resourceReader) resource(e entry) (Resource, error) {
	if err := checkText(e.key, "resource name", e.name, MaxNameBytes); err != nil {
		return Resource{}, err
	}
	r.text(e.key.Line, "resource name", e.name)
	values, err := fields(e.value, fmt.Sprintf("resource %q", e.name), "capacity", "hold", "allow", "attributes", "per", "within")
	if err != nil {
		return Resource{}, err
	}
	r.written = append(r.written, written{e, values})
	resource := Resource{Name: e.name}
	if resource.Capacity, resource.Dollars, err = readCapacity(values["capacity"]); err != nil {
		return Resource{}, err
	}
	if resource.Per, err = readPer(values["per"]); err != nil {
		return Resource{}, err
	}
	if within := values["within"]; within != nil {
		if resource.Within, err = scalar(within, `"within"`); err != nil {
			return Resource{}, err
		}
	}
	if resource.Hold, err = readHold(values["hold"]); err != nil {
		return Resource{}, err
	}
	if resource.Allow, err = r.allow(values["allow"]); err != nil {
		return Resource{}, err
	}
	return resource, r.addAttributes(r.attributes, e.name, values["attributes"])
}

func (r *resourceReader) allow(n *yaml.Node) ([]Permission, error) {
	if n == nil {
		return nil, nil
	}
	if resolve(n).Kind != yaml.SequenceNode {
		return nil, wrongKind(n, `"allow"`, `a list of rules that each start with "- ", or "allow: []" to allow nobody`)
	}
	allowed := map[Permission]bool{}
	for _, rule := range items(n) {
		if err := r.addRule(allowed, rule); err != nil {
			return nil, err
		}
		if r.permissions+len(allowed) > MaxPermissions {
			return nil, errorAt(rule, "the policy passes the limit of %d permissions (an agent, a resource and an action each); split it", MaxPermissions)
		}
	}
	r.permissions += len(allowed)
	return slices.SortedFunc(maps.Keys(allowed), func(a, b Permission) int {
		return cmp.Or(cmp.Compare(a.Agent, b.Agent), cmp.Compare(a.Action, b.Action))
	}), nil
}

func (r *resourceReader) addRule(allowed map[Permission]bool, rule *yaml.Node) error {
	values, err := fields(rule, "the rule", "agents", "action")
	if err != nil {
		return err
	}
	for _, key := range []string{"agents", "action"} {
		if values[key] == nil {
			return errorAt(rule, "missing key %q in the rule", key)
		}
	}
	action, err := scalar(values["action"], `"action"`)
	if err != nil {
		return err
	}
	if err := checkText(values["action"], "action", action, MaxActionBytes); err != nil {
		return err
	}
	if err := gatewayapi.DoubtRoute(action); err != nil {
		r.add(values["action"].Line, "action %s will match no request at a gateway: %v", quote(action), err)
	}
	if resolve(values["agents"]).Tag == nullTag {
		return wrongKind(values["agents"], `"agents"`, "a list of names, as in [alice, bob]")
	}
	for _, item := range items(values["agents"]) {
		agent, err := r.agent(item)
		if err != nil {
			return err
		}
		allowed[Permission{agent, action}] = true
	}
	return nil
}

func (r *resourceReader) agent(n *yaml.Node) (string, error) {
	name, err := word(n, "an agent's name")
	if _, listed := r.agents[name]; err != nil || listed {
		return name, err
	}
	hint := `add it under the top-level "agents", or remove it here too`
	if strings.Contains(name, ",") {
		hint = "write several agents in brackets, as in [alice, bob]"
	}
	return "", errorAt(n, "unknown agent %s; %s", quote(name), spelling.Suggest(name, slices.Sorted(maps.Keys(r.agents)), hint))
}

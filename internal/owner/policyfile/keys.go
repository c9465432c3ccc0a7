package policyfile

import (
	"crypto/ed25519"
	"fmt"
	"strings"

	"github.com/cedar-policy/cedar-go"
	"go.yaml.in/yaml/v3"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/base/keyring"
)

// The roles in which a file lists a name.
const (
	RoleAgent   = "agent"
	RoleGateway = "gateway"
)

// DefaultGateway is the one gateway of a file that has no "gateways", if it is read with a [KeyOf].
const DefaultGateway = "gateway"

// A KeyOf finds the key of a name that a file lists without one.
type KeyOf func(role, name string) (ed25519.PublicKey, error)

// Keys returns nil for a policy whose file must have all its keys.
type Keys func(policy string) KeyOf

// A keyReader reads the names under "agents" and "gateways", with their keys.
type keyReader struct {
	doubts
	// agents has each agent's entry, by its key.
	agents map[string]entry
	keyOf  KeyOf
}

func (k *keyReader) readAgents(n *yaml.Node, attributes map[string]cedar.Record) (agents map[string]ed25519.PublicKey, err error) {
	list, err := k.namesUnder(n, `"agents"`)
	if err != nil {
		return nil, err
	}
	for i := range list {
		if list[i].value, err = k.agentKey(list[i], attributes); err != nil {
			return nil, err
		}
	}
	k.agents = map[string]entry{}
	return k.readKeys(RoleAgent, list, k.agents)
}

// agentKey returns the key of an agent, which is written alone or with attributes.
func (d doubts) agentKey(e entry, attributes map[string]cedar.Record) (*yaml.Node, error) {
	if e.value == nil || resolve(e.value).Kind != yaml.MappingNode {
		return e.value, nil
	}
	values, err := fields(e.value, fmt.Sprintf("agent %q", e.name), "key", "attributes")
	if err != nil {
		return nil, err
	}
	return values["key"], d.addAttributes(attributes, e.name, values["attributes"])
}

func (k *keyReader) readGateways(n, root *yaml.Node) (map[string]ed25519.PublicKey, error) {
	list, err := k.namesUnder(n, `"gateways"`)
	if n == nil && k.keyOf != nil {
		list = []entry{{name: DefaultGateway, key: root}}
	}
	if err != nil || len(list) == 0 {
		return nil, err
	}
	if len(list) > authz.MaxGateways {
		return nil, errorAt(list[authz.MaxGateways].key, "the policy passes the limit of %d gateways", authz.MaxGateways)
	}
	holders := map[string]entry{}
	gateways, err := k.readKeys(RoleGateway, list, holders)
	for key, gateway := range holders {
		if agent, both := k.agents[key]; both {
			k.add(gateway.key.Line, "gateway %s has the key of agent %s, who can thus charge its own calls at nothing", quote(gateway.name), quote(agent.name))
		}
	}
	return gateways, err
}

func (k *keyReader) namesUnder(n *yaml.Node, what string) (list []entry, err error) {
	switch {
	case n == nil:
		return nil, nil
	case k.keyOf == nil:
		return entries(n, what, `lines of "name: public key", or {} for none; names alone are for a policy that "fairbind up" has run in this home`)
	case resolve(n).Kind != yaml.SequenceNode:
		return entries(n, what, `a list of names, as in [alice, bob], or lines of "name: public key"`)
	}
	listed := map[string]bool{}
	for _, item := range items(n) {
		name, err := word(item, "a name under "+what)
		if err != nil {
			return nil, err
		}
		if listed[name] {
			return nil, errorAt(item, "%s is listed twice under %s", quote(name), what)
		}
		list, listed[name] = append(list, entry{name: name, key: item}), true
	}
	return list, nil
}

// readKeys also files each entry in holders, by its key.
func (k *keyReader) readKeys(role string, list []entry, holders map[string]entry) (map[string]ed25519.PublicKey, error) {
	keys := map[string]ed25519.PublicKey{}
	for _, e := range list {
		if err := checkText(e.key, role+" name", e.name, MaxNameBytes); err != nil {
			return nil, err
		}
		k.text(e.key.Line, role+" name", e.name)
		key, err := k.readKey(role, e)
		if err != nil {
			return nil, err
		}
		if other, taken := holders[string(key)]; taken {
			return nil, errorAt(e.key, "%s %q has the same key as %q on line %d; the ledger could not tell them apart", role, e.name, other.name, other.key.Line)
		}
		holders[string(key)], keys[e.name] = e, key
	}
	return keys, nil
}

func (k *keyReader) readKey(role string, e entry) (ed25519.PublicKey, error) {
	if k.keyOf != nil && (e.value == nil || resolve(e.value).Tag == nullTag) {
		key, err := k.keyOf(role, e.name)
		if err != nil {
			return nil, errorAt(e.key, "%s %q: %w", role, e.name, err)
		}
		return key, nil
	}
	if e.value == nil {
		return nil, errorAt(e.key, `missing key "key" in %s %q`, role, e.name)
	}
	text, err := scalar(e.value, fmt.Sprintf("the public key of %s %q", role, e.name))
	if err != nil {
		return nil, err
	}
	key, err := keyring.ParsePublic(strings.TrimPrefix(text, "0x"))
	if err != nil {
		return nil, errorAt(e.value, "%s %q: %w", role, e.name, err)
	}
	return key, nil
}

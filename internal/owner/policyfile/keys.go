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

// A keyReader reads the names under "agents" and "gateways", with their keys.
type keyReader struct {
	doubts
	// agents has each agent's entry, by its key.
	agents map[string]entry
	// keyless has a mistake for each name that is listed without a key. Reading goes
	// on, with a nil key, so that whether this is one is decided in one place.
	keyless []error
}

func (k *keyReader) readAgents(n *yaml.Node, attributes map[string]cedar.Record) (agents map[string]ed25519.PublicKey, err error) {
	list, err := namesUnder(n, `"agents"`)
	if err != nil {
		return nil, err
	}
	for i := range list {
		if list[i].value, err = k.agentKey(list[i], attributes); err != nil {
			return nil, err
		}
	}
	k.agents = map[string]entry{}
	return k.readKeys("agent", list, k.agents)
}

// agentKey returns the key of an agent, which is written alone or with attributes.
func (d doubts) agentKey(e entry, attributes map[string]cedar.Record) (*yaml.Node, error) {
	if resolve(e.value).Kind != yaml.MappingNode {
		return e.value, nil
	}
	values, err := fields(e.value, fmt.Sprintf("agent %q", e.name), "key", "attributes")
	if err != nil {
		return nil, err
	}
	return values["key"], d.addAttributes(attributes, e.name, values["attributes"])
}

func (k *keyReader) readGateways(n *yaml.Node) (map[string]ed25519.PublicKey, error) {
	list, err := namesUnder(n, `"gateways"`)
	if err != nil || len(list) == 0 {
		return nil, err
	}
	if len(list) > authz.MaxGateways {
		return nil, errorAt(list[authz.MaxGateways].key, "the policy passes the limit of %d gateways", authz.MaxGateways)
	}
	holders := map[string]entry{}
	gateways, err := k.readKeys("gateway", list, holders)
	for key, gateway := range holders {
		if agent, both := k.agents[key]; both {
			k.add(gateway.key.Line, "gateway %s has the key of agent %s, who can thus charge its own calls at nothing", quote(gateway.name), quote(agent.name))
		}
	}
	return gateways, err
}

func namesUnder(n *yaml.Node, what string) ([]entry, error) {
	if n == nil {
		return nil, nil
	}
	return entries(n, what, `lines of "name: public key", or {} for none`)
}

// readKeys also files each entry in holders, by its key.
func (k *keyReader) readKeys(role string, list []entry, holders map[string]entry) (map[string]ed25519.PublicKey, error) {
	keys := map[string]ed25519.PublicKey{}
	for _, e := range list {
		if err := checkText(e.key, role+" name", e.name, MaxNameBytes); err != nil {
			return nil, err
		}
		k.text(e.key.Line, role+" name", e.name)
		if keys[e.name] = nil; e.value == nil {
			k.keyless = append(k.keyless, errorAt(e.key, `missing key "key" in %s %q`, role, e.name))
			continue
		}
		text, err := scalar(e.value, fmt.Sprintf("the public key of %s %q", role, e.name))
		if err != nil && resolve(e.value).Tag == nullTag {
			k.keyless = append(k.keyless, err)
			continue
		} else if err != nil {
			return nil, err
		}
		key, err := keyring.ParsePublic(strings.TrimPrefix(text, "0x"))
		if err != nil {
			return nil, errorAt(e.value, "%s %q: %w", role, e.name, err)
		}
		if other, taken := holders[string(key)]; taken {
			return nil, errorAt(e.key, "%s %q has the same key as %q on line %d; the ledger could not tell them apart", role, e.name, other.name, other.key.Line)
		}
		holders[string(key)], keys[e.name] = e, key
	}
	return keys, nil
}

// Package policy turns an owner's policy file and secret into what the chain
// sees, a commitment, and what agents get, grants.
package policy

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/policyfile"
	"github.com/fairbind/fairbind/internal/wire"
	"github.com/fairbind/fairbind/internal/witness"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Secret keys a policy's public names and salts.
type Secret [32]byte

func (s Secret) derive(label string, parts ...[]byte) []byte {
	mac := hmac.New(sha256.New, s[:])
	mac.Write(wire.Frame(label, parts...))
	return mac.Sum(nil)
}

// id lets an owner tell a wrong secret from the right one.
func (s Secret) id() []byte { return s.derive("fairbind/secret-id/v1") }

// A Policy is one epoch of a policy, as its owner knows it.
type Policy struct {
	File *policyfile.File

	epoch pb.Epoch
	// grants has every permission, without its witness, in the file's order.
	grants   []client.Grant
	places   map[place][]int
	openings *witness.Openings
}

type place struct{ agent, resource string }

// Compile commits to a file as the given epoch. The same inputs always give the
// same commitment, and a resource or action keeps its id across epochs, so a
// new commitment never frees what is reserved.
func Compile(chainID string, file *policyfile.File, secret Secret, epoch uint64) (*Policy, error) {
	if file.Witness != policyfile.WitnessOpening {
		return nil, fmt.Errorf("this version supports only the opening witness, not %q", file.Witness)
	}
	p := &Policy{File: file, places: map[place][]int{}}
	var statements []witness.Statement
	content := sha256.New()
	scope := []byte(chainID + "/" + file.Name)
	for _, r := range file.Resources {
		resourceSalt := client.ID(secret.derive("fairbind/resource-salt/v1", scope, []byte(r.Name)))
		for _, allowed := range r.Allow {
			key := file.Agents[allowed.Agent]
			g := client.Grant{
				ChainID: chainID, Policy: file.Name, Epoch: epoch, Agent: hex.EncodeToString(key),
				Resource: r.Name, ResourceSalt: resourceSalt, Action: allowed.Action,
				ActionSalt: client.ID(secret.derive("fairbind/action-salt/v1", scope, []byte(r.Name), key, []byte(allowed.Action))),
				Ceiling:    r.Capacity, HoldMs: uint64(r.Hold.Milliseconds()),
			}
			s := statement(&g, key)
			content.Write(wire.Frame("permission", s.Resource, s.Agent, s.Action, wire.Uint64(s.Ceiling), wire.Uint64(s.HoldMs)))
			at := place{g.Agent, r.Name}
			p.places[at] = append(p.places[at], len(p.grants))
			p.grants, statements = append(p.grants, g), append(statements, s)
		}
	}
	seed := secret.derive("fairbind/epoch-seed/v1", scope, wire.Uint64(epoch), content.Sum(nil))
	p.openings = witness.NewOpenings(seed, statements)
	p.epoch = pb.Epoch{Policy: file.Name, Number: epoch, Scheme: pb.Scheme_SCHEME_OPENING, Commitment: p.openings.Commitment(), SecretId: secret.id()}
	return p, nil
}

func statement(g *client.Grant, agent []byte) witness.Statement {
	resource, action := g.ResourceID(), g.ActionID()
	return witness.Statement{
		ChainID: g.ChainID, Policy: g.Policy, Epoch: g.Epoch, Resource: resource[:],
		Agent: agent, Action: action[:], Ceiling: g.Ceiling, HoldMs: g.HoldMs,
	}
}

// Epoch returns what the chain learns of the policy.
func (p *Policy) Epoch(owner ed25519.PublicKey) *pb.Epoch {
	e := p.epoch
	e.Owner = owner
	return &e
}

// Permissions returns how many grants the policy can make.
func (p *Policy) Permissions() int { return len(p.grants) }

// ErrDenied means that the policy does not allow what was asked.
var ErrDenied = errors.New("the policy does not allow this")

// Grant returns an agent's grant on a resource. The action may be empty if the
// agent is allowed only one.
func (p *Policy) Grant(agent ed25519.PublicKey, resource, action string) (*client.Grant, error) {
	var actions []string
	var found []int
	for _, i := range p.places[place{hex.EncodeToString(agent), policyfile.Normalize(resource)}] {
		if action == "" || p.grants[i].Action == policyfile.Normalize(action) {
			found, actions = append(found, i), append(actions, fmt.Sprintf("%q", p.grants[i].Action))
		}
	}
	if len(found) == 0 {
		return nil, ErrDenied
	}
	if len(found) > 1 {
		return nil, fmt.Errorf("the agent may take several actions on the resource, so name one of %s", strings.Join(actions, ", "))
	}
	g := p.grants[found[0]]
	g.Witness = p.openings.Open(found[0])
	return &g, nil
}

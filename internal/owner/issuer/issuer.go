// Package issuer turns an owner's policy file and secret into what the chain
// sees, a commitment, and what agents get, grants.
package issuer

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/attest/witness"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/calendar"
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

	// epoch is as the chain stores it, which is without the gateways.
	epoch    pb.Epoch
	gateways [][]byte
	// salts has each resource's, by its name.
	salts map[string]client.ID
	// grants has every permission, without its witness, in the file's order.
	grants []client.Grant
	// resources has the resource of each of them.
	resources []*policyfile.Resource
	places    map[place][]int
	// names has each agent's name, by its key.
	names  map[string]string
	prover witness.Prover
	// witnesses saves making a costly proof again.
	witnesses *lru.Cache[proved, []byte]
}

// AgentName is empty for a key that the policy does not list.
func (p *Policy) AgentName(key ed25519.PublicKey) string { return p.names[string(key)] }

// A place is an agent's key with a resource's name, or with "" for all.
type place struct{ agent, resource string }

type proved struct {
	index    int
	ceilings [authz.MaxLevels]uint64
}

// Compile commits to a file as the given epoch. The same inputs always give the
// same commitment, and a resource or action keeps its id across epochs, so a
// new commitment never frees what is reserved.
func Compile(chainID string, file *policyfile.File, secret Secret, witnessKey witness.Key, epoch uint64) *Policy {
	p := &Policy{File: file, salts: map[string]client.ID{}, places: map[place][]int{}, names: map[string]string{}}
	p.witnesses, _ = lru.New[proved, []byte](4096) // fails only for size 0
	for name, key := range file.Agents {
		p.names[string(key)] = name
	}
	var statements []witness.Statement
	content := sha256.New()
	scope := []byte(chainID + "/" + file.Name)
	for _, r := range file.Resources {
		p.salts[r.Name] = client.ID(secret.derive("fairbind/resource-salt/v1", scope, []byte(r.Name)))
	}
	for i := range file.Resources {
		r := &file.Resources[i]
		g := p.terms(r)
		g.ChainID, g.Epoch = chainID, epoch
		for _, allowed := range r.Allow {
			key := file.Agents[allowed.Agent]
			g.Agent, g.Action = hex.EncodeToString(key), allowed.Action
			g.ActionSalt = client.ID(secret.derive("fairbind/action-salt/v1", scope, []byte(r.Name), key, []byte(allowed.Action)))
			s := statement(&g, key)
			content.Write(wire.Frame("permission", append([][]byte{s.Resource, s.Agent, s.Action, wire.Uint64(s.Ceiling), wire.Uint64(s.HoldMs)}, s.Terms()...)...))
			for _, at := range []place{{string(key), r.Name}, {string(key), ""}} {
				p.places[at] = append(p.places[at], len(p.grants))
			}
			p.grants, p.resources, statements = append(p.grants, g), append(p.resources, r), append(statements, s)
		}
	}
	content.Write(rulesDigest(file))
	for _, key := range file.Gateways {
		p.gateways = append(p.gateways, key)
	}
	// The stored epoch lacks the gateways, so only its commitment shows a change to them.
	if slices.SortFunc(p.gateways, bytes.Compare); len(p.gateways) > 0 {
		content.Write(wire.Frame("gateways", p.gateways...))
	}
	seed := secret.derive("fairbind/epoch-seed/v1", scope, wire.Uint64(epoch), content.Sum(nil))
	p.prover = witnessKey.Commit(seed, statements)
	p.epoch = pb.Epoch{
		Policy: file.Name, Number: epoch, Scheme: schemes[file.Witness],
		Commitment: p.prover.Commitment(), VerifierKey: witnessKey.VerifierKey(), SecretId: secret.id(),
	}
	return p
}

// terms returns what all grants of a resource share, with capacities as ceilings.
func (p *Policy) terms(r *policyfile.Resource) client.Grant {
	g := client.Grant{
		Policy: p.File.Name, Resource: r.Name, ResourceSalt: p.salts[r.Name], Ceiling: r.Capacity,
		HoldMs: uint64(r.Hold.Milliseconds()), Per: calendar.PerText(r.Per),
	}
	for i, l := range p.File.Levels(r) {
		if i > 0 {
			g.Within = append(g.Within, client.Parent{Resource: l.Name, ResourceSalt: p.salts[l.Name], Ceiling: l.Capacity, Per: calendar.PerText(l.Per)})
		}
		if l.Per != pb.Per_PER_EVER {
			g.UTCOffset = calendar.OffsetText(p.File.UTCOffset)
		}
	}
	return g
}

func statement(g *client.Grant, agent []byte) witness.Statement {
	p := g.Permit()
	return witness.Statement{
		ChainID: g.ChainID, Policy: p.Policy, Epoch: p.Epoch, Resource: p.Resource, Agent: agent, Action: p.Action,
		Ceiling: p.Ceiling, HoldMs: p.HoldMs, Per: p.Per, UTCOffset: p.UtcOffset, Within: p.Within,
	}
}

// Epoch returns what the chain learns of the policy.
func (p *Policy) Epoch(owner ed25519.PublicKey) *pb.Epoch {
	e := p.epoch
	e.Owner, e.Gateways = owner, p.gateways
	return &e
}

// ResourceID returns the name under which the chain knows one of the file's resources.
func (p *Policy) ResourceID(name string) client.ID {
	return client.Parent{Resource: name, ResourceSalt: p.salts[name]}.ResourceID()
}

// Number returns the policy's epoch.
func (p *Policy) Number() uint64 { return p.epoch.Number }

// Permissions returns how many grants the policy can make.
func (p *Policy) Permissions() int { return len(p.grants) }

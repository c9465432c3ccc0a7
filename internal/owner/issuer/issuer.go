// Package issuer turns an owner's policy file and secret into what the chain
// sees, a commitment, and what agents get, grants.
package issuer

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/attest/witness"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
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
	grants []client.Grant
	places map[place][]int
	// names has each agent's name, by its key.
	names  map[string]string
	prover witness.Prover
	// witnesses saves making a costly proof again.
	witnesses *lru.Cache[proved, []byte]
}

// A place is an agent's key with a resource's name, or with "" for all.
type place struct{ agent, resource string }

type proved struct {
	index   int
	ceiling uint64
}

// Compile commits to a file as the given epoch. The same inputs always give the
// same commitment, and a resource or action keeps its id across epochs, so a
// new commitment never frees what is reserved.
func Compile(chainID string, file *policyfile.File, secret Secret, witnessKey witness.Key, epoch uint64) *Policy {
	p := &Policy{File: file, places: map[place][]int{}, names: map[string]string{}}
	p.witnesses, _ = lru.New[proved, []byte](4096) // fails only for size 0
	for name, key := range file.Agents {
		p.names[string(key)] = name
	}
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
			for _, at := range []place{{string(key), r.Name}, {string(key), ""}} {
				p.places[at] = append(p.places[at], len(p.grants))
			}
			p.grants, statements = append(p.grants, g), append(statements, s)
		}
	}
	content.Write(rulesDigest(file))
	seed := secret.derive("fairbind/epoch-seed/v1", scope, wire.Uint64(epoch), content.Sum(nil))
	p.prover = witnessKey.Commit(seed, statements)
	p.epoch = pb.Epoch{
		Policy: file.Name, Number: epoch, Scheme: schemes[file.Witness],
		Commitment: p.prover.Commitment(), VerifierKey: witnessKey.VerifierKey(), SecretId: secret.id(),
	}
	return p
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

// Number returns the policy's epoch.
func (p *Policy) Number() uint64 { return p.epoch.Number }

// Permissions returns how many grants the policy can make.
func (p *Policy) Permissions() int { return len(p.grants) }

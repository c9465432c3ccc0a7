package abcitest

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"fmt"
	"slices"
	"sync"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/attest/witness"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Key returns the private key that goes by a name.
func Key(name string) ed25519.PrivateKey {
	key, ok := keys.Load(name)
	if !ok {
		key = ed25519.NewKeyFromSeed(wire.Hash("abcitest/key", []byte(name)))
		keys.Store(name, key)
	}
	return slices.Clone(key.(ed25519.PrivateKey))
}

// keys remembers each name's key, which costs as much to derive as a signature.
var keys sync.Map

// Public returns the public half of Key.
func Public(name string) []byte { return Key(name)[ed25519.SeedSize:] }

// Sign gives a command a nonce and signs it with Key(signer). It panics if the
// command is malformed.
func Sign(signer string, nonce uint64, body *pb.Command) *authz.Command {
	body.Nonce = append(make([]byte, authz.NonceSize-8), wire.Uint64(nonce)...)
	c, err := authz.Sign(ChainID, body, Key(signer))
	if err != nil {
		panic(err)
	}
	return c
}

// Govern returns a change that Key("admin") has signed.
func Govern(g *pb.Govern) *authz.Command {
	return Sign("admin", 0, &pb.Command{Kind: &pb.Command_Govern{Govern: g}})
}

// A Permission lets the agent with Key(Agent) take one action on a resource.
type Permission struct {
	Agent, Resource string
	// Ceiling is 1 if left out.
	Ceiling, HoldMs uint64
	Per             pb.Per
	UTCOffset       int32
	// Within lists the budgets above the resource, from its parent up.
	Within []Parent
}

// A Parent is a budget that a permission also draws on.
type Parent struct {
	Resource string
	Ceiling  uint64
	Per      pb.Per
}

// OneShot lets each agent contend for the one unit of a resource.
func OneShot(resource string, agents ...string) []Permission {
	var permissions []Permission
	for _, agent := range agents {
		permissions = append(permissions, Permission{Agent: agent, Resource: resource})
	}
	return permissions
}

// A Policy is one epoch of a hidden policy, with real witnesses. Every command
// that it makes has a new nonce.
type Policy struct {
	// Epoch is what Publish sends.
	Epoch *pb.Epoch

	owner       string
	permissions []Permission
	statements  []witness.Statement
	openings    *witness.Openings
	nonce       *uint64
}

// NewPolicy returns the first epoch of a policy that Key("owner") owns.
func NewPolicy(name string, permissions ...Permission) *Policy {
	return NewPolicyOf("owner", name, permissions...)
}

// NewPolicyOf returns the first epoch of a policy that Key(owner) owns.
func NewPolicyOf(owner, name string, permissions ...Permission) *Policy {
	return (&Policy{owner: owner, Epoch: &pb.Epoch{Policy: name}, nonce: new(uint64)}).Next(permissions...)
}

// Next returns the epoch after p. Resources and actions keep their ids.
func (p *Policy) Next(permissions ...Permission) *Policy {
	name, number := p.Epoch.Policy, p.Epoch.Number+1
	next := &Policy{owner: p.owner, permissions: permissions, nonce: p.nonce}
	for _, allowed := range permissions {
		var within []*pb.Parent
		for _, parent := range allowed.Within {
			within = append(within, &pb.Parent{Resource: p.ResourceID(parent.Resource), Ceiling: parent.Ceiling, Per: parent.Per})
		}
		next.statements = append(next.statements, witness.Statement{
			ChainID: ChainID, Policy: name, Epoch: number, Agent: Public(allowed.Agent),
			Resource: p.ResourceID(allowed.Resource), Action: witness.ActionID([]byte(name), allowed.Agent),
			Ceiling: cmp.Or(allowed.Ceiling, 1), HoldMs: allowed.HoldMs, Per: allowed.Per, UTCOffset: allowed.UTCOffset, Within: within,
		})
	}
	next.openings = witness.NewOpenings(wire.Hash("abcitest/seed", []byte(name), wire.Uint64(number)), next.statements)
	next.Epoch = &pb.Epoch{
		Policy: name, Number: number, Owner: Public(p.owner), Scheme: pb.Scheme_SCHEME_OPENING,
		Commitment: next.openings.Commitment(), SecretId: wire.Hash("abcitest/secret", []byte(name)), Gateways: p.Epoch.Gateways,
	}
	return next
}

// ResourceID returns the chain's name for a resource.
func (p *Policy) ResourceID(resource string) []byte {
	return witness.ResourceID([]byte(p.Epoch.Policy), resource)
}

// Gateways has this epoch, and those made from it, let Key of each name charge.
func (p *Policy) Gateways(names ...string) *Policy {
	p.Epoch.Gateways = nil
	for _, name := range names {
		p.Epoch.Gateways = append(p.Epoch.Gateways, Public(name))
	}
	slices.SortFunc(p.Epoch.Gateways, bytes.Compare)
	return p
}

// Meter names the gateway that has Key(gateway).
func Meter(gateway string) *pb.Meter {
	return &pb.Meter{Gateway: Public(gateway), Folder: wire.Hash("abcitest/folder", []byte(gateway))[:authz.FolderSize]}
}

// Sign signs any command, under the policy's next nonce.
func (p *Policy) Sign(signer string, body *pb.Command) *authz.Command {
	*p.nonce++
	return Sign(signer, *p.nonce, body)
}

// Permit returns an agent's permit. It panics if the policy gives none.
func (p *Policy) Permit(agent, resource string) *pb.Permit {
	i := slices.IndexFunc(p.permissions, func(a Permission) bool { return a.Agent == agent && a.Resource == resource })
	if i < 0 {
		panic(fmt.Sprintf("the policy does not give %q to %q", resource, agent))
	}
	s := p.statements[i]
	return &pb.Permit{
		Policy: s.Policy, Epoch: s.Epoch, Resource: s.Resource, Action: s.Action,
		Ceiling: s.Ceiling, HoldMs: s.HoldMs, Per: s.Per, UtcOffset: s.UTCOffset, Within: s.Within, Witness: p.openings.Open(i),
	}
}

// Publish returns the owner's command that starts this epoch.
func (p *Policy) Publish() *authz.Command {
	return p.Sign(p.owner, &pb.Command{Kind: &pb.Command_Publish{Publish: p.Epoch}})
}

// Claim returns an agent's claim.
func (p *Policy) Claim(agent, resource string) *authz.Command {
	return p.Sign(agent, &pb.Command{Kind: &pb.Command_Claim{Claim: p.Permit(agent, resource)}})
}

// Reserve returns an agent's reserve of one unit.
func (p *Policy) Reserve(agent, resource string) *authz.Command {
	return p.Take(agent, resource, 1, false)
}

// Take returns a reserve of any amount, which may carry its use.
func (p *Policy) Take(agent, resource string, amount uint64, use bool) *authz.Command {
	reserve := &pb.Reserve{Permit: p.Permit(agent, resource), Amount: amount, Use: use}
	return p.Sign(agent, &pb.Command{Kind: &pb.Command_Reserve{Reserve: reserve}})
}

// Metered is Take, naming a gateway.
func (p *Policy) Metered(agent, resource string, amount uint64, use bool, gateway string) *authz.Command {
	reserve := &pb.Reserve{Permit: p.Permit(agent, resource), Amount: amount, Use: use, Meter: Meter(gateway)}
	return p.Sign(agent, &pb.Command{Kind: &pb.Command_Reserve{Reserve: reserve}})
}

// Charge returns a gateway's charge on the use of the reservation that a reserve made.
func (p *Policy) Charge(gateway string, reserve *authz.Command, cost uint64) *authz.Command {
	s := settle(reserve)
	charge := &pb.Charge{Policy: s.Policy, Resource: s.Resource, Root: s.Root, Reservation: s.Reservation, Cost: cost}
	return p.Sign(gateway, &pb.Command{Kind: &pb.Command_Charge{Charge: charge}})
}

// Use returns an agent's use of the reservation that a reserve made.
func (p *Policy) Use(agent string, reserve *authz.Command) *authz.Command {
	return p.Sign(agent, &pb.Command{Kind: &pb.Command_Use{Use: settle(reserve)}})
}

// Release returns an agent's release of the reservation that a reserve made.
func (p *Policy) Release(agent string, reserve *authz.Command) *authz.Command {
	return p.Sign(agent, &pb.Command{Kind: &pb.Command_Release{Release: settle(reserve)}})
}

func settle(reserve *authz.Command) *pb.Settle {
	h := reserve.Holder()
	s := &pb.Settle{Policy: h.Policy, Resource: h.Resource, Action: h.Action, Reservation: reserve.ID}
	for _, parent := range reserve.Body.GetReserve().GetPermit().GetWithin() {
		s.Root = parent.Resource
	}
	return s
}

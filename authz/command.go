package authz

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"slices"

	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Limits on commands.
const (
	// MaxAgentCommand is the size limit, in bytes, of a reserve, use, release,
	// claim or charge, and MaxCommand that of any other command.
	MaxAgentCommand = 1024
	MaxCommand      = 4096
	// MaxAmount bounds amounts and ceilings, so that no sum overflows.
	MaxAmount = 1 << 62
	// MaxHoldMs is 365 days.
	MaxHoldMs = 365 * 24 * 60 * 60 * 1000
	// MaxPower bounds one validator's voting power.
	MaxPower = 1 << 48
	// MaxAdmins bounds the admin keys, and so the signatures on a command.
	MaxAdmins = 16
	// NonceSize is the length of a command's nonce.
	NonceSize = 16
)

// A Command is a well-formed transaction. Parse does not check signatures.
type Command struct {
	// ID is the SHA-256 of Tx, which is CometBFT's tx hash.
	ID   []byte
	Tx   []byte
	Body *pb.Command

	signed pb.Tx
}

// Parse reads a transaction in its one valid encoding.
func Parse(tx []byte) (*Command, error) {
	if len(tx) > MaxCommand {
		return nil, fmt.Errorf("command of %d bytes is over the limit of %d", len(tx), MaxCommand)
	}
	id := sha256.Sum256(tx)
	c := &Command{ID: id[:], Tx: bytes.Clone(tx), Body: new(pb.Command)}
	if err := wire.Decode(tx, &c.signed); err != nil {
		return nil, fmt.Errorf("transaction is %w", err)
	}
	// An empty validator takes two bytes to send and a hundred to hold.
	if n, _ := wire.Count(c.signed.Command, 7, 2); n > MaxCommand/ed25519.PublicKeySize {
		return nil, fmt.Errorf("command names %d validators, more than could fit", n)
	}
	if err := wire.Decode(c.signed.Command, c.Body); err != nil {
		return nil, fmt.Errorf("command is %w", err)
	}
	if err := c.validate(); err != nil {
		return nil, err
	}
	return c, nil
}

// SignBytes returns what a command's signer signs.
func SignBytes(chainID string, body *pb.Command) []byte { return signBytes(chainID, wire.Encode(body)) }

func signBytes(chainID string, body []byte) []byte {
	return wire.Frame("fairbind/command/v1", []byte(chainID), body)
}

// Sign signs a command for one chain.
func Sign(chainID string, body *pb.Command, key ed25519.PrivateKey) (*Command, error) {
	if len(key) != ed25519.PrivateKeySize {
		return nil, fmt.Errorf("private key has %d bytes, not %d", len(key), ed25519.PrivateKeySize)
	}
	encoded := wire.Encode(body)
	signature := &pb.Signature{PublicKey: key[ed25519.SeedSize:], Signature: ed25519.Sign(key, signBytes(chainID, encoded))}
	return Parse(wire.Encode(&pb.Tx{Command: encoded, Signatures: []*pb.Signature{signature}}))
}

// SignedFor reports whether every signature is valid for the chain. It follows
// ZIP 215, as CometBFT does, so that all validators agree on edge cases.
func (c *Command) SignedFor(chainID string) bool {
	message := signBytes(chainID, c.signed.Command)
	return !slices.ContainsFunc(c.signed.Signatures, func(s *pb.Signature) bool {
		return !cmted25519.PubKey(s.PublicKey).VerifySignature(message, s.Signature)
	})
}

// Signer returns the key of the agent, gateway or owner, or of the first admin.
func (c *Command) Signer() []byte { return c.signed.Signatures[0].PublicKey }

// Kind returns "reserve", "use", "release", "claim", "charge", "publish" or "govern".
func (c *Command) Kind() string {
	switch c.Body.Kind.(type) {
	case *pb.Command_Reserve:
		return "reserve"
	case *pb.Command_Use:
		return "use"
	case *pb.Command_Release:
		return "release"
	case *pb.Command_Claim:
		return "claim"
	case *pb.Command_Charge:
		return "charge"
	case *pb.Command_Publish:
		return "publish"
	default:
		return "govern"
	}
}

// permit returns the permit of a reserve or claim, or nil.
func (c *Command) permit() *pb.Permit {
	if r := c.Body.GetReserve(); r != nil {
		return r.Permit
	}
	return c.Body.GetClaim()
}

// settle returns the body of a use or release, or nil.
func (c *Command) settle() *pb.Settle {
	if s := c.Body.GetUse(); s != nil {
		return s
	}
	return c.Body.GetRelease()
}

// Holder returns the resource and action of an agent's command, and nil for an
// owner's or admin's. That of a charge has the gateway as its agent, and no action.
func (c *Command) Holder() *pb.Holder {
	if p := c.permit(); p != nil {
		return &pb.Holder{Policy: p.Policy, Resource: p.Resource, Agent: c.Signer(), Action: p.Action}
	}
	if s := c.settle(); s != nil {
		return &pb.Holder{Policy: s.Policy, Resource: s.Resource, Agent: c.Signer(), Action: s.Action}
	}
	if charge := c.Body.GetCharge(); charge != nil {
		return &pb.Holder{Policy: charge.Policy, Resource: charge.Resource, Agent: c.Signer()}
	}
	return nil
}

// Timed reports whether the command may use a hold, and so must meet a deadline.
func (c *Command) Timed() bool {
	r := c.Body.GetReserve()
	return c.Body.GetUse() != nil || r.GetUse() && r.Permit.HoldMs > 0 && oneShot(r)
}

// ConflictKeys says which commands must keep their order of arrival with this
// one. A reserve shares its policy, so a proposer can neither slip an update
// ahead of it to spoil its witness, nor let it outrun a revocation.
func (c *Command) ConflictKeys() (exclusive, shared []string) {
	switch k := c.Body.Kind.(type) {
	case *pb.Command_Reserve:
		var above [][]byte
		for _, parent := range k.Reserve.Permit.Within {
			above = append(above, parent.Resource)
		}
		return c.resourceKeys(above...), []string{"policy/" + k.Reserve.Permit.Policy}
	case *pb.Command_Use, *pb.Command_Release:
		return c.resourceKeys(c.settle().Root), nil
	case *pb.Command_Charge:
		return c.resourceKeys(k.Charge.Root), nil
	case *pb.Command_Claim:
		return []string{"claims/" + resourceOf(c.Holder())}, nil
	case *pb.Command_Publish:
		// Any registrar can sign a registration of any name, so that must not
		// rival the reserves of a policy that exists. None can precede it anyway.
		if k.Publish.Number == 1 {
			return []string{"name/" + k.Publish.Policy}, nil
		}
		return []string{"policy/" + k.Publish.Policy}, nil
	default:
		// A suspension keeps its place among the policy's reserves, as an update does.
		exclusive = []string{"governance"}
		for _, policy := range slices.Concat(c.Body.GetGovern().GetSuspend(), c.Body.GetGovern().GetRestore()) {
			exclusive = append(exclusive, "policy/"+policy)
		}
		return exclusive, nil
	}
}

// resourceKeys holds the budgets above a resource too, so that siblings are rivals.
func (c *Command) resourceKeys(above ...[]byte) []string {
	h := c.Holder()
	keys := []string{"resource/" + resourceOf(h)}
	for _, id := range above {
		if len(id) > 0 {
			keys = append(keys, "resource/"+accountName(h.Policy, id, nil))
		}
	}
	return keys
}

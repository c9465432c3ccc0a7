// Package govern makes, signs and checks the changes that a chain's admins make.
// Admins share no keys and no machine, so a change travels as a file.
package govern

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Change is a well-formed command, and the valid signatures that it has so far.
type Change struct {
	chainID string
	// body is what admins sign, and all that is shown to them.
	body *pb.Command
	// signatures are sorted by key.
	signatures []*pb.Signature
}

// A State is what the admins have made of a chain so far.
type State struct {
	*pb.Governance
	Charter *pb.Charter
}

// A Refusal is the answer that the chain would give.
type Refusal struct {
	Outcome authz.Outcome
	Reason  string
}

func (r *Refusal) Error() string { return r.Outcome.String() + ": " + r.Reason }

func refuse(outcome authz.Outcome, format string, args ...any) error {
	return &Refusal{outcome, fmt.Sprintf(format, args...)}
}

// New makes the unsigned change that follows now. It sets g's sequence number.
func New(chainID string, now *State, g *pb.Govern) (*Change, error) {
	nonce := make([]byte, authz.NonceSize)
	rand.Read(nonce)
	g.Sequence = now.Sequence + 1
	c, err := newChange(chainID, nonce, g)
	if err != nil {
		return nil, err
	}
	next, err := c.After(now)
	if err != nil {
		return nil, err
	}
	if next.Sequence = now.Sequence; bytes.Equal(wire.Encode(next.Governance), wire.Encode(now.Governance)) && next.Charter.Number == now.Charter.Number {
		return nil, errors.New("the chain is already as the change would leave it")
	}
	return c, nil
}

func newChange(chainID string, nonce []byte, g *pb.Govern) (*Change, error) {
	slices.SortFunc(g.Validators, func(a, b *pb.Validator) int { return bytes.Compare(a.PublicKey, b.PublicKey) })
	slices.SortFunc(g.Names, func(a, b *pb.ValidatorName) int { return bytes.Compare(a.PublicKey, b.PublicKey) })
	slices.SortFunc(g.Registrars.GetKeys(), bytes.Compare)
	slices.SortFunc(g.Admins.GetKeys(), bytes.Compare)
	slices.Sort(g.Suspend)
	slices.Sort(g.Restore)
	c := &Change{chainID: chainID, body: &pb.Command{Nonce: nonce, Kind: &pb.Command_Govern{Govern: g}}}
	_, err := c.withBlanks(1)
	return c, err
}

// withBlanks returns the command with that many blank signatures, or why it
// would be malformed.
func (c *Change) withBlanks(signatures uint32) (*authz.Command, error) {
	var blanks []*pb.Signature
	for i := range signatures {
		blanks = append(blanks, &pb.Signature{
			PublicKey: bytes.Repeat([]byte{byte(i)}, ed25519.PublicKeySize), Signature: make([]byte, ed25519.SignatureSize),
		})
	}
	return authz.Parse(c.tx(blanks))
}

func (c *Change) tx(signatures []*pb.Signature) []byte {
	return wire.Encode(&pb.Tx{Command: wire.Encode(c.body), Signatures: signatures})
}

// ChainID names the one chain on which the change is valid.
func (c *Change) ChainID() string { return c.chainID }

// Sequence is the change's number.
func (c *Change) Sequence() uint64 { return c.body.GetGovern().Sequence }

// Upgrade returns the protocol and height that the change schedules, or nil.
func (c *Change) Upgrade() *pb.Upgrade { return c.body.GetGovern().Upgrade }

// Signers returns the keys that have signed, in hex.
func (c *Change) Signers() []string {
	keys := []string{}
	for _, s := range c.signatures {
		keys = append(keys, fmt.Sprintf("%x", s.PublicKey))
	}
	return keys
}

// Sign adds a key's signature. A key that has signed already changes nothing.
func (c *Change) Sign(key ed25519.PrivateKey) error {
	return c.add(&pb.Signature{PublicKey: key[ed25519.SeedSize:], Signature: ed25519.Sign(key, authz.SignBytes(c.chainID, c.body))})
}

func (c *Change) add(s *pb.Signature) error {
	if !cmted25519.PubKey(s.PublicKey).VerifySignature(authz.SignBytes(c.chainID, c.body), s.Signature) {
		return fmt.Errorf("the signature of %x does not match: the change was altered after it was signed", s.PublicKey)
	}
	at, known := slices.BinarySearchFunc(c.signatures, s, func(a, b *pb.Signature) int { return bytes.Compare(a.PublicKey, b.PublicKey) })
	if known {
		return nil
	}
	if len(c.signatures) == authz.MaxAdmins {
		return fmt.Errorf("a change takes at most %d signatures", authz.MaxAdmins)
	}
	c.signatures = slices.Insert(c.signatures, at, s)
	return nil
}

// After returns what the change would make of now. The error is a *Refusal if
// the chain would refuse the change however many more admins sign.
func (c *Change) After(now *State) (*State, error) {
	switch sequence := c.Sequence(); {
	case now.AdminThreshold == 0:
		return nil, refuse(authz.Unauthorized, "this chain has no admins, so nothing about it can change")
	case sequence <= now.Sequence:
		return nil, refuse(authz.Conflict, "change %d has already been made, by this file or another; the next is change %d", sequence, now.Sequence+1)
	case sequence > now.Sequence+1:
		return nil, refuse(authz.InvalidChange, "change %d cannot follow change %d", sequence, now.Sequence)
	}
	for _, s := range c.signatures {
		if err := CheckAdmin(now, s.PublicKey); err != nil {
			return nil, err
		}
	}
	command, err := c.withBlanks(now.AdminThreshold)
	if err != nil {
		return nil, refuse(authz.Malformed, "with %d signatures, the %v", now.AdminThreshold, err)
	}
	if refusal := command.TooNew(now.Charter); refusal != nil {
		return nil, &Refusal{refusal.Outcome, refusal.Reason}
	}
	next, g := new(State), c.body.GetGovern()
	if next.Governance, err = authz.Amend(now.Governance, g); err == nil {
		next.Charter, err = authz.AmendCharter(now.Charter, next.Governance, g, 0)
	}
	if err != nil {
		return nil, refuse(authz.InvalidChange, "%v", err)
	}
	return next, nil
}

// CheckAdmin returns a *Refusal for a stranger's key.
func CheckAdmin(now *State, key []byte) error {
	if !contains(now.Admins, key) {
		return refuse(authz.Unauthorized, "%x is not an admin key", key)
	}
	return nil
}

func contains(keys [][]byte, key []byte) bool {
	return slices.ContainsFunc(keys, func(k []byte) bool { return bytes.Equal(k, key) })
}

// Tx returns the command to submit, or the *Refusal that the chain would give.
// It leaves out spare signatures, which might not fit.
func (c *Change) Tx(now *State) ([]byte, error) {
	if _, err := c.After(now); err != nil {
		return nil, err
	}
	if len(c.signatures) < int(now.AdminThreshold) {
		return nil, refuse(authz.Unauthorized, "the change has %d of the %d admin signatures needed", len(c.signatures), now.AdminThreshold)
	}
	return c.tx(c.signatures[:now.AdminThreshold]), nil
}

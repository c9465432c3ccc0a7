package authz

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"slices"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

var policyName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,63}$`)

// ValidPolicyName reports whether a policy may be called name.
func ValidPolicyName(name string) bool { return policyName.MatchString(name) }

// validate checks all that needs no state.
func (c *Command) validate() error {
	if err := cmp.Or(c.validateSignatures(), size("nonce", c.Body.Nonce, NonceSize), c.validateBody()); err != nil {
		return err
	}
	if c.Holder() != nil && len(c.Tx) > MaxAgentCommand {
		return fmt.Errorf("%s of %d bytes is over the limit of %d", c.Kind(), len(c.Tx), MaxAgentCommand)
	}
	return nil
}

func (c *Command) validateSignatures() error {
	most := 1
	if c.Body.GetGovern() != nil {
		most = MaxAdmins
	}
	if n := len(c.signed.Signatures); n < 1 || n > most {
		return fmt.Errorf("command has %d signatures, where 1 to %d are allowed", n, most)
	}
	var keys [][]byte
	for _, s := range c.signed.Signatures {
		if err := size("signature", s.Signature, ed25519.SignatureSize); err != nil {
			return err
		}
		keys = append(keys, s.PublicKey)
	}
	return sortedKeys("signer", keys)
}

func (c *Command) validateBody() error {
	switch k := c.Body.Kind.(type) {
	case *pb.Command_Reserve:
		r := k.Reserve
		return cmp.Or(validatePermit(r.Permit), amount("amount", r.Amount), binding(r.Binding, r.Use), validateMeter(r.Meter))
	case *pb.Command_Use:
		return cmp.Or(validateSettle(k.Use), binding(k.Use.Binding, true))
	case *pb.Command_Release:
		return cmp.Or(validateSettle(k.Release), binding(k.Release.Binding, false))
	case *pb.Command_Claim:
		return validatePermit(k.Claim)
	case *pb.Command_Charge:
		return validateCharge(k.Charge)
	case *pb.Command_Publish:
		e := k.Publish
		return cmp.Or(name(e.Policy), positive("epoch", e.Number), size("owner key", e.Owner, ed25519.PublicKeySize),
			size("commitment", e.Commitment, sha256.Size), size("secret id", e.SecretId, sha256.Size), validateGateways(e.Gateways))
	case *pb.Command_Govern:
		return validateGovern(k.Govern)
	default:
		return errors.New("command has no kind")
	}
}

func validatePermit(p *pb.Permit) error {
	if p == nil {
		return errors.New("reserve has no permit")
	}
	if p.HoldMs > MaxHoldMs {
		return fmt.Errorf("hold of %d ms is over the limit of %d", p.HoldMs, MaxHoldMs)
	}
	return cmp.Or(name(p.Policy), positive("epoch", p.Epoch), size("resource", p.Resource, sha256.Size),
		size("action", p.Action, sha256.Size), amount("ceiling", p.Ceiling), validateLevels(p))
}

func validateSettle(s *pb.Settle) error {
	return cmp.Or(name(s.Policy), size("resource", s.Resource, sha256.Size),
		size("action", s.Action, sha256.Size), size("reservation id", s.Reservation, sha256.Size), validateRoot(s.Root, s.Resource))
}

func validateGovern(g *pb.Govern) error {
	if g.Size() == (&pb.Govern{Sequence: g.Sequence}).Size() {
		return errors.New("govern command changes nothing")
	}
	if u := g.Upgrade; u != nil && (u.Protocol < 2 || u.Height < 0) {
		return fmt.Errorf("there is no upgrade to protocol %d at height %d", u.Protocol, u.Height)
	}
	if i := slices.IndexFunc(g.Suspend, func(policy string) bool { return slices.Contains(g.Restore, policy) }); i >= 0 {
		return fmt.Errorf("policy %.70q is both suspended and restored", g.Suspend[i])
	}
	return cmp.Or(positive("sequence", g.Sequence), validateValidators(g.Validators), validateRegistrars(g.Registrars),
		validateAdmins(g.Admins), validateNames(g.Names), sortedPolicies(g.Suspend), sortedPolicies(g.Restore))
}

func validateAdmins(a *pb.Admins) error {
	switch n := len(a.GetKeys()); {
	case a == nil:
		return nil
	case n < 1 || n > MaxAdmins:
		return fmt.Errorf("there are %d admins, and there must be 1 to %d", n, MaxAdmins)
	case a.Threshold < 1 || int(a.Threshold) > n:
		return fmt.Errorf("the threshold is %d, and must be between 1 and the number of admins, %d", a.Threshold, n)
	}
	return sortedKeys("admin", a.Keys)
}

func validateNames(names []*pb.ValidatorName) error {
	var keys [][]byte
	for _, n := range names {
		if n.Name != "" && !validatorName.MatchString(n.Name) {
			return fmt.Errorf("validator name %.70q is not 1 to 64 ASCII letters, digits, '.', '_' and '-', starting with a letter or digit", n.Name)
		}
		keys = append(keys, n.PublicKey)
	}
	return sortedKeys("named validator", keys)
}

func sortedPolicies(policies []string) error {
	for i, policy := range policies {
		if err := name(policy); err != nil {
			return err
		}
		if i > 0 && policies[i-1] >= policy {
			return fmt.Errorf("policy %q is repeated or out of order", policy)
		}
	}
	return nil
}

func validateValidators(validators []*pb.Validator) error {
	var keys [][]byte
	for _, v := range validators {
		if v.Power < 0 || v.Power > MaxPower {
			return fmt.Errorf("voting power %d is not between 0 and %d", v.Power, MaxPower)
		}
		if len(v.PublisherKey) > 0 {
			if err := size("publisher key", v.PublisherKey, ed25519.PublicKeySize); err != nil {
				return err
			}
		}
		keys = append(keys, v.PublicKey)
	}
	return sortedKeys("validator", keys)
}

func validateRegistrars(r *pb.Registrars) error {
	if r.GetAnyone() && len(r.Keys) > 0 {
		return errors.New("registrars are either anyone or a list of keys, not both")
	}
	return sortedKeys("registrar", r.GetKeys())
}

func sortedKeys(what string, keys [][]byte) error {
	for i, key := range keys {
		if err := size(what+" key", key, ed25519.PublicKeySize); err != nil {
			return err
		}
		if i > 0 && bytes.Compare(keys[i-1], key) >= 0 {
			return fmt.Errorf("%s key %x is repeated or out of order", what, key)
		}
	}
	return nil
}

func name(policy string) error {
	if !ValidPolicyName(policy) {
		return fmt.Errorf("policy name %.70q is not 1 to 64 of a-z, 0-9, '.', '_' and '-', starting with a letter or digit", policy)
	}
	return nil
}

func size(what string, value []byte, want int) error {
	if len(value) != want {
		return fmt.Errorf("%s has %d bytes, not %d", what, len(value), want)
	}
	return nil
}

func positive(what string, n uint64) error {
	if n == 0 {
		return fmt.Errorf("%s is 0, but counts from 1", what)
	}
	return nil
}

func amount(what string, n uint64) error {
	if n == 0 || n > MaxAmount {
		return fmt.Errorf("%s %d is not between 1 and %d", what, n, uint64(MaxAmount))
	}
	return nil
}

func binding(value []byte, allowed bool) error {
	switch {
	case len(value) == 0:
		return nil
	case !allowed:
		return errors.New("only a use takes a binding")
	default:
		return size("binding", value, sha256.Size)
	}
}

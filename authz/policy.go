package authz

import (
	"bytes"
	"fmt"

	"github.com/fairbind/fairbind/internal/attest/witness"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// publishableEpoch asks only that the signer was ever entitled.
func publishableEpoch(r Reader, signer []byte, e *pb.Epoch) *Verdict {
	switch {
	case e.Number > 1 && r.Index(ownerIndex(e.Policy, signer)) == nil:
		return notOwner(e.Policy, "")
	case e.Number == 1 && !bytes.Equal(signer, e.Owner):
		return &Verdict{Unauthorized, "", "a policy must be registered by its owner"}
	case e.Number == 1 && r.Index(anyRegistrar) == nil && r.Index(registrarIndex(signer)) == nil:
		return notRegistrar()
	}
	if _, err := witness.NewVerifier(e); err != nil {
		return &Verdict{Malformed, "", err.Error()}
	}
	return nil
}

func (b *Block) publish(c *Command, e *pb.Epoch) Verdict {
	if refusal := refuseEpoch(b.state, c.Signer(), e); refusal != nil {
		return *refusal
	}
	epoch := *e
	if epoch.Gateways = nil; len(e.Gateways) > 0 {
		b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Gateways{Gateways: &pb.Gateways{Policy: e.Policy, Epoch: e.Number, Keys: e.Gateways}}})
	}
	return Verdict{Outcome: Published, Fact: b.record(c.ID, &pb.Fact{Kind: &pb.Fact_Epoch{Epoch: &epoch}})}
}

func refuseEpoch(r Reader, signer []byte, e *pb.Epoch) *Verdict {
	current := CurrentEpoch(r, e.Policy)
	switch {
	case e.Number <= current:
		return epochTaken(e)
	case e.Number > current+1:
		return &Verdict{InvalidChange, "", fmt.Sprintf("epoch %d cannot follow epoch %d", e.Number, current)}
	case current > 0:
		return refuseSuccessor(r.Fact(EpochKey(e.Policy, current)).GetEpoch(), signer, e)
	}
	if registrars := CurrentGovernance(r).GetRegistrars(); !registrars.GetAnyone() && !containsKey(registrars.GetKeys(), signer) {
		return notRegistrar()
	}
	return nil
}

func refuseSuccessor(last *pb.Epoch, signer []byte, e *pb.Epoch) *Verdict {
	key := EpochKey(e.Policy, e.Number-1)
	switch {
	case !bytes.Equal(last.GetOwner(), signer):
		return notOwner(e.Policy, key)
	case !bytes.Equal(last.GetSecretId(), e.SecretId):
		return &Verdict{InvalidChange, key, "the policy was registered with another secret"}
	}
	return nil
}

func epochTaken(e *pb.Epoch) *Verdict {
	return &Verdict{Conflict, EpochKey(e.Policy, e.Number), fmt.Sprintf("policy %q already has an epoch %d", e.Policy, e.Number)}
}

func notOwner(policy, key string) *Verdict {
	return &Verdict{Unauthorized, key, fmt.Sprintf("this key does not own policy %q", policy)}
}

func notRegistrar() *Verdict {
	return &Verdict{Unauthorized, "", "this key may not register policies on this chain"}
}

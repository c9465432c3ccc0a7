package issuer

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/attest/witness"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// An Owner keeps policy secrets in a home, and publishes through a client.
type Owner struct {
	Home   string
	Client *client.Client
	// Progress, if set, is told the steps of a slow setup, and the warnings about
	// a published file.
	Progress func(step string)
}

// ErrUnpublished means that the chain does not have the file as it stands.
var ErrUnpublished = errors.New("the policy file is not published")

// ErrSecret means that the home lacks a policy's secret, or holds a wrong or
// damaged one.
var ErrSecret = errors.New("no usable policy secret")

// Current returns the policy as the chain has it, provided that it was
// published from this very file.
func (o Owner) Current(ctx context.Context, file *policyfile.File) (*Policy, error) {
	last, _, err := o.Client.Epoch(ctx, file.Name)
	if errors.Is(err, client.ErrNotFound) {
		return nil, fmt.Errorf("%w: the chain has no policy %q", ErrUnpublished, file.Name)
	}
	if err != nil {
		return nil, err
	}
	return o.At(last, file)
}

// At is Current for an epoch that the caller has fetched.
func (o Owner) At(epoch *pb.Epoch, file *policyfile.File) (*Policy, error) {
	secret, err := o.secret(file.Name, epoch)
	if err != nil {
		return nil, err
	}
	if epoch.Scheme == schemes[file.Witness] {
		key, err := o.keyOf(epoch)
		if err != nil {
			return nil, err
		}
		p := Compile(o.Client.ChainID(), file, secret, key, epoch.Number)
		stored := p.epoch
		if stored.Owner = epoch.Owner; bytes.Equal(wire.Encode(&stored), wire.Encode(epoch)) {
			return p, nil
		}
	}
	return nil, fmt.Errorf("%w: it has changed since epoch %d", ErrUnpublished, epoch.Number)
}

// secret returns the one that the policy was registered with, if it has been.
func (o Owner) secret(policy string, last *pb.Epoch) (Secret, error) {
	load := loadSecret
	if last == nil {
		load = ensureSecret
	}
	secret, err := load(o.Home, policy)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && last != nil && !bytes.Equal(secret.id(), last.SecretId)) {
		return secret, fmt.Errorf("%w: %s is missing, or is not what policy %q was registered with", ErrSecret, secretPath(o.Home, policy), policy)
	}
	if err != nil {
		return secret, fmt.Errorf("%w: %w", ErrSecret, err)
	}
	return secret, nil
}

// A Rotation is a change of keys. Either part starts a new epoch.
type Rotation struct {
	// Owner, if set, is the key that publishes from now on.
	Owner ed25519.PublicKey
	// WitnessKey makes a new authority key, or runs a new zero-knowledge setup.
	WitnessKey bool
}

// Publish registers a policy, or starts a new epoch if the file has changed.
// If it has not, the result is the current epoch's, marked as a repeat. The
// policy is nil unless the outcome is a success.
func (o Owner) Publish(ctx context.Context, file *policyfile.File, key ed25519.PrivateKey) (*Policy, client.Result, error) {
	return o.Rotate(ctx, file, key, Rotation{})
}

// Rotate is Publish with a change of keys.
func (o Owner) Rotate(ctx context.Context, file *policyfile.File, key ed25519.PrivateKey, r Rotation) (*Policy, client.Result, error) {
	p, result, err := o.rotate(ctx, file, key, r)
	if p != nil && o.Progress != nil {
		for _, line := range Warnings(file) {
			o.Progress("warning: " + line)
		}
	}
	return p, result, err
}

func (o Owner) rotate(ctx context.Context, file *policyfile.File, key ed25519.PrivateKey, r Rotation) (*Policy, client.Result, error) {
	owner, rotates := ed25519.PublicKey(key[ed25519.SeedSize:]), r.Owner != nil || r.WitnessKey
	last, receipt, err := o.Client.Epoch(ctx, file.Name)
	switch {
	case errors.Is(err, client.ErrNotFound) && rotates:
		return nil, client.Result{}, fmt.Errorf("%w: the chain has no policy %q", ErrUnpublished, file.Name)
	case errors.Is(err, client.ErrNotFound):
		if refusal, err := o.mayRegister(ctx, owner); refusal != "" || err != nil {
			return nil, client.Result{Outcome: authz.Unauthorized, Proven: true, Reason: refusal}, err
		}
	case err != nil:
		return nil, client.Result{}, err
	case !bytes.Equal(last.Owner, owner):
		reason := fmt.Sprintf("policy %q is owned by the key %x", file.Name, last.Owner)
		return nil, client.Result{Outcome: authz.Unauthorized, Height: receipt.Height, Proven: true, Reason: reason}, nil
	case !rotates:
		if p, err := o.At(last, file); !errors.Is(err, ErrUnpublished) {
			return p, client.Result{Outcome: authz.Published, Tx: receipt.Tx, Height: receipt.Height, Proven: true, Repeat: true, Receipt: receipt}, err
		}
	}
	if refusal, err := o.tooNew(ctx, file); refusal != "" || err != nil {
		return nil, client.Result{Outcome: authz.NeedsUpgrade, Proven: true, Reason: refusal}, err
	}
	p, err := o.next(file, last, r.WitnessKey)
	if err != nil {
		return nil, client.Result{}, err
	}
	if r.Owner != nil {
		owner = r.Owner
	}
	body := &pb.Command{Nonce: make([]byte, authz.NonceSize), Kind: &pb.Command_Publish{Publish: p.Epoch(owner)}}
	rand.Read(body.Nonce)
	command, err := authz.Sign(o.Client.ChainID(), body, key)
	if err != nil {
		return nil, client.Result{}, err
	}
	result, err := o.Client.Submit(ctx, command.Tx)
	if err != nil || !result.Outcome.OK() {
		return nil, result, err
	}
	return p, result, nil
}

// next compiles the epoch after last, which is nil for a new policy.
func (o Owner) next(file *policyfile.File, last *pb.Epoch, newKey bool) (*Policy, error) {
	secret, err := o.secret(file.Name, last)
	if err != nil {
		return nil, err
	}
	var key witness.Key
	if newKey || last.GetScheme() != schemes[file.Witness] {
		key, err = o.newKey(file)
	} else {
		key, err = o.keyOf(last)
	}
	if err != nil {
		return nil, err
	}
	return Compile(o.Client.ChainID(), file, secret, key, last.GetNumber()+1), nil
}

// tooNew keeps an epoch from replacing grants that work with ones that the chain
// cannot take yet.
func (o Owner) tooNew(ctx context.Context, file *policyfile.File) (refusal string, err error) {
	if len(file.Gateways) == 0 && !slices.ContainsFunc(file.Resources, func(r policyfile.Resource) bool { return !r.Plain() }) {
		return "", nil
	}
	charter, err := o.Client.Charter(ctx)
	if err != nil || charter.Protocol >= 2 {
		return "", err
	}
	return `"gateways", "per" and "within" need protocol 2, and the chain is at protocol 1: its admins can move it on with "fairbind validator upgrade"`, nil
}

func (o Owner) mayRegister(ctx context.Context, key ed25519.PublicKey) (refusal string, err error) {
	g, err := o.Client.Governance(ctx)
	if err != nil || g.Registrars.GetAnyone() || slices.ContainsFunc(g.Registrars.GetKeys(), func(k []byte) bool { return bytes.Equal(k, key) }) {
		return "", err
	}
	return fmt.Sprintf("the key %x may not register policies on this chain", []byte(key)), nil
}

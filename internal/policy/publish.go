package policy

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
	"github.com/fairbind/fairbind/internal/policyfile"
	"github.com/fairbind/fairbind/internal/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// An Owner keeps policy secrets in a home, and publishes through a client.
type Owner struct {
	Home   string
	Client *client.Client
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
	p, err := o.compile(file, last, last.Number)
	if err == nil && !p.is(last, last.Owner) {
		return nil, fmt.Errorf("%w: it has changed since epoch %d", ErrUnpublished, last.Number)
	}
	return p, err
}

func (p *Policy) is(e *pb.Epoch, owner ed25519.PublicKey) bool {
	return bytes.Equal(wire.Encode(p.Epoch(owner)), wire.Encode(e))
}

// compile uses the secret that the policy was registered with, if it has been.
func (o Owner) compile(file *policyfile.File, last *pb.Epoch, epoch uint64) (*Policy, error) {
	load := loadSecret
	if last == nil {
		load = ensureSecret
	}
	secret, err := load(o.Home, file.Name)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && last != nil && !bytes.Equal(secret.id(), last.SecretId)) {
		return nil, fmt.Errorf("%w: %s is missing, or is not what policy %q was registered with", ErrSecret, secretPath(o.Home, file.Name), file.Name)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrSecret, err)
	}
	return Compile(o.Client.ChainID(), file, secret, epoch)
}

// Publish registers a policy, or starts a new epoch if the file has changed.
// If it has not, the result is the current epoch's, marked as a repeat. The
// policy is nil unless the outcome is a success.
func (o Owner) Publish(ctx context.Context, file *policyfile.File, key ed25519.PrivateKey) (*Policy, client.Result, error) {
	owner := ed25519.PublicKey(key[ed25519.SeedSize:])
	last, receipt, err := o.Client.Epoch(ctx, file.Name)
	switch {
	case errors.Is(err, client.ErrNotFound):
		if refusal, err := o.mayRegister(ctx, owner); refusal != "" || err != nil {
			return nil, client.Result{Outcome: authz.Unauthorized, Proven: true, Reason: refusal}, err
		}
	case err != nil:
		return nil, client.Result{}, err
	case !bytes.Equal(last.Owner, owner):
		reason := fmt.Sprintf("policy %q is owned by the key %x", file.Name, last.Owner)
		return nil, client.Result{Outcome: authz.Unauthorized, Height: receipt.Height, Proven: true, Reason: reason}, nil
	default:
		p, err := o.compile(file, last, last.Number)
		if err != nil || p.is(last, owner) {
			return p, client.Result{Outcome: authz.Published, Tx: receipt.Tx, Height: receipt.Height, Proven: true, Repeat: true, Receipt: receipt}, err
		}
	}
	p, err := o.compile(file, last, last.GetNumber()+1)
	if err != nil {
		return nil, client.Result{}, err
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

func (o Owner) mayRegister(ctx context.Context, key ed25519.PublicKey) (refusal string, err error) {
	g, err := o.Client.Governance(ctx)
	if err != nil || g.Registrars.GetAnyone() || slices.ContainsFunc(g.Registrars.GetKeys(), func(k []byte) bool { return bytes.Equal(k, key) }) {
		return "", err
	}
	return fmt.Sprintf("the key %x may not register policies on this chain", []byte(key)), nil
}

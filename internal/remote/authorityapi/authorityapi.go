// Package authorityapi is the protocol between an agent and an authority. The
// agent signs its request together with a one-time key, and the answer is
// sealed to that key, so a captured request is of no use to anyone else.
package authorityapi

import (
	"bytes"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hpke"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/base/address"
)

const (
	// Path takes a Request by POST.
	Path = "/v1/grant"
	// ListPath takes a Request that is marked as a List.
	ListPath = "/v1/permissions"
	// Format is the version of Request and Answer.
	Format = 1
	// MaxBytes bounds a request, and an answer.
	MaxBytes = 64 << 10
	// MaxListBytes bounds the permissions in an answer, which must have room to be padded and sealed.
	MaxListBytes = MaxBytes - 2*padding
	// MaxSkew is how far a request's time may be from the authority's.
	MaxSkew = 5 * time.Minute
	// Answers are padded to a multiple of this, so that a denial looks like a grant.
	padding = 4096
)

// ErrBadURL is for an address that a client cannot use.
var ErrBadURL = errors.New("not an http or https URL")

// CheckURL refuses an address that Path cannot be added to.
func CheckURL(text string) error {
	if u, err := url.Parse(text); err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return fmt.Errorf("the authority %.200q is %w", address.Shown(text), ErrBadURL)
	}
	if strings.ContainsAny(text, "?#") {
		return fmt.Errorf("the authority %.200q is %w without a query or a fragment", address.Shown(text), ErrBadURL)
	}
	return nil
}

// A Request asks for one grant. Its byte fields are base64 in JSON.
type Request struct {
	Format  int    `json:"format"`
	ChainID string `json:"chain_id"`
	Policy  string `json:"policy"`
	// Resource or Action may be empty if the other names one permission.
	Resource string `json:"resource"`
	Action   string `json:"action"`
	// Amount is what the agent means to reserve.
	Amount uint64 `json:"amount"`
	// Height is a block that the ceiling must take into account.
	Height    int64  `json:"height"`
	TimeMs    int64  `json:"time_ms"`
	Agent     []byte `json:"agent"`
	ReplyKey  []byte `json:"reply_key"`
	Signature []byte `json:"signature"`
	// List asks for the agent's permissions, and not for a grant. The path says so.
	List bool `json:"-"`
}

// The refusals in an Answer.
const (
	// Denied is the one answer for an unknown agent, an unknown resource, a
	// missing permission and a rule that forbids or fails.
	Denied = "denied"
	// Spent tells an allowed agent that another has used the one-shot resource.
	Spent = "spent"
	// Ambiguous tells an agent that it has several such permissions.
	Ambiguous = "ambiguous"
)

// An Answer holds a grant file, a refusal, or a list.
type Answer struct {
	Grant json.RawMessage `json:"grant,omitzero"`
	// Fits says that the amount is within the grant's ceiling, as things stand.
	Fits bool `json:"fits,omitzero"`
	// Full says why it is not, for a budget that is periodic, nested or metered.
	Full    *Full  `json:"full,omitzero"`
	Refusal string `json:"refusal,omitzero"`
	// More says that the agent has Permissions which did not fit.
	Permissions []Permission `json:"permissions,omitzero"`
	More        bool         `json:"more,omitzero"`
}

// Full is the level whose capacity lacks room longest. The chain knows only ceilings,
// so its refusal may name a level that a higher one would have cured.
type Full struct {
	// Level is 0 for the grant's resource, and counts outwards.
	Level int `json:"level"`
	// ResetsMs is when the amount will fit again, or 0 if no reset helps.
	ResetsMs int64 `json:"resets_ms,omitzero"`
	// Pending says that it would fit if holds and uncharged uses came back.
	Pending bool `json:"pending,omitzero"`
}

// A Permission is something for which the agent could get a grant.
type Permission struct {
	Resource string `json:"resource"`
	Action   string `json:"action"`
	Budget   bool   `json:"budget"`
	HoldMs   uint64 `json:"hold_ms"`
	Per      string `json:"per,omitzero"`
	Within   string `json:"within,omitzero"`
}

func (r *Request) digest() []byte {
	label := "fairbind/grant-request/v1"
	if r.List {
		label = "fairbind/list-request/v1"
	}
	return wire.Hash(label, []byte(r.ChainID), []byte(r.Policy), []byte(r.Resource), []byte(r.Action),
		wire.Uint64(r.Amount), wire.Uint64(uint64(r.Height)), wire.Uint64(uint64(r.TimeMs)), r.Agent, r.ReplyKey)
}

func kem() hpke.KEM { return hpke.DHKEM(ecdh.X25519()) }

// Sign completes a request, and returns the function that opens its answer.
func (r *Request) Sign(key ed25519.PrivateKey, now time.Time) (open func(sealed []byte) (Answer, error), err error) {
	reply, err := kem().GenerateKey()
	if err != nil {
		return nil, err
	}
	r.Format, r.TimeMs, r.Agent, r.ReplyKey = Format, now.UnixMilli(), key[ed25519.SeedSize:], reply.PublicKey().Bytes()
	digest := r.digest()
	r.Signature = ed25519.Sign(key, digest)
	return func(sealed []byte) (a Answer, err error) {
		text, err := hpke.Open(reply, hpke.HKDFSHA256(), hpke.ChaCha20Poly1305(), digest, sealed)
		if err != nil || json.Unmarshal(text, &a) != nil {
			return a, errors.New("the answer is not sealed for this request")
		}
		return a, nil
	}, nil
}

// Verify checks that the agent signed the request, and lately.
func (r *Request) Verify(now time.Time) error {
	if len(r.Agent) != ed25519.PublicKeySize || !ed25519.Verify(r.Agent, r.digest(), r.Signature) {
		return errors.New("the request is not signed by its agent")
	}
	if now.Sub(time.UnixMilli(r.TimeMs)).Abs() > MaxSkew {
		return fmt.Errorf("the request's time is more than %s from the authority's: check the clocks", MaxSkew)
	}
	return nil
}

// Seal encrypts an answer for the request's sender.
func (r *Request) Seal(a Answer) ([]byte, error) {
	text, err := json.Marshal(a)
	if err != nil {
		return nil, err
	}
	text = append(text, bytes.Repeat([]byte(" "), padding-len(text)%padding)...)
	key, err := kem().NewPublicKey(r.ReplyKey)
	if err != nil {
		return nil, errors.New("the reply key is not an X25519 key")
	}
	return hpke.Seal(key, hpke.HKDFSHA256(), hpke.ChaCha20Poly1305(), r.digest(), text)
}

package gatewayapi

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"net/http"

	"github.com/fairbind/fairbind/internal/attest/wire"
)

// A tab is one metered use that covers many calls. A POST of its Pass to TermsPath
// opens it. Each call then carries a Slip, and so does the DELETE that closes it.

const (
	// TabHeader holds a Slip.
	TabHeader = Prefix + "Tab"
	// Declined is the outcome of a call that its tab has not dispatched and never
	// will, so that it is safe to pay for the request in another way.
	Declined = "declined"
	// MaxTabCalls is the highest number that a call on a tab may have.
	MaxTabCalls = 1 << 16
)

// Tabs are a gateway's limits on them.
type Tabs struct {
	MaxAmount uint64 `json:"max_amount"`
	MaxAgeMs  int64  `json:"max_age_ms"`
	IdleMs    int64  `json:"idle_ms"`
}

// Opened is the answer to the opening of a tab.
type Opened struct {
	// SinceMs is from the use's fact, and LeftMs is how long the tab still takes calls.
	SinceMs int64 `json:"since_ms"`
	LeftMs  int64 `json:"left_ms"`
}

// TabBinding makes a use a tab at one gateway. No request has such a binding.
func (t Terms) TabBinding(actionSalt []byte) []byte {
	return wire.Hash("fairbind/tab/v1", actionSalt, []byte(t.ID), []byte(t.Instance))
}

// A Slip is an agent's signed order for one call on its tab.
type Slip struct {
	SinceMs int64
	Use     [sha256.Size]byte
	// Call counts from 1. A slip with 0 closes the tab.
	Call uint64
	// Binding is the request's, with Use for its salt: it is never published.
	Binding   [sha256.Size]byte
	Signature [ed25519.SignatureSize]byte
}

const slipBytes = 8 + sha256.Size + 8 + sha256.Size + ed25519.SignatureSize

func (s *Slip) unsigned() []byte {
	data := append(binary.BigEndian.AppendUint64(make([]byte, 0, slipBytes), uint64(s.SinceMs)), s.Use[:]...)
	return append(binary.BigEndian.AppendUint64(data, s.Call), s.Binding[:]...)
}

// Signed is what the agent signs.
func (s *Slip) Signed(chainID string) []byte {
	return wire.Frame("fairbind/slip/v1", []byte(chainID), s.unsigned())
}

// String is the value of TabHeader.
func (s *Slip) String() string {
	return base64.StdEncoding.EncodeToString(append(s.unsigned(), s.Signature[:]...))
}

var errSlip = errors.New("the request needs one " + TabHeader + " header, which is a slip of 144 bytes in base64")

// ReadSlip reads a request's slip, without verifying it.
func ReadSlip(h http.Header) (*Slip, error) {
	values := h.Values(TabHeader)
	if len(values) != 1 || len(values[0]) != base64.StdEncoding.EncodedLen(slipBytes) {
		return nil, errSlip
	}
	data, err := base64.StdEncoding.Strict().DecodeString(values[0])
	if err != nil || len(data) != slipBytes {
		return nil, errSlip
	}
	s := &Slip{int64(binary.BigEndian.Uint64(data)), [32]byte(data[8:]), binary.BigEndian.Uint64(data[40:]), [32]byte(data[48:]), [64]byte(data[80:])}
	if s.SinceMs <= 0 || s.Call > MaxTabCalls {
		return nil, errors.New("the slip's time is not positive, or its call's number is over the limit of 65536")
	}
	return s, nil
}

package client

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/base/userfile"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// Format 2 is for facts about periods, nesting and metering.
	receiptFormat   = 2
	maxReceiptBytes = 8 << 20
)

// A Receipt is a fact with its proof and the signed header above it. It is
// public, and verifies offline. The fields before Fact spell the fact out, and
// Verify checks them too.
type Receipt struct {
	Format  int    `json:"format"`
	ChainID string `json:"chain_id"`
	// Key is the fact's key in the log.
	Key     string        `json:"key"`
	Outcome authz.Outcome `json:"outcome"`
	Tx      ID            `json:"tx,omitzero"`
	Height  int64         `json:"height"`
	// Time is the block's, in RFC 3339.
	Time     string `json:"time"`
	Policy   string `json:"policy,omitzero"`
	Epoch    uint64 `json:"epoch,omitzero"`
	Resource ID     `json:"resource,omitzero"`
	// Agent is a public key, in hex.
	Agent       string `json:"agent,omitzero"`
	Action      ID     `json:"action,omitzero"`
	Reservation ID     `json:"reservation,omitzero"`
	Amount      uint64 `json:"amount,omitzero"`
	// Deadline is when an unused reservation lapses, in RFC 3339.
	Deadline string `json:"deadline,omitzero"`
	Binding  ID     `json:"binding,omitzero"`
	// Owner is the key, in hex, that published the epoch behind a use or release.
	Owner string `json:"owner,omitzero"`
	// PeriodStart and PeriodEnd, in RFC 3339, bound the period of the resource that
	// the amount counts in. For a charge with overage they are those of the charge, and
	// for a refusal those of the budget that was full.
	PeriodStart string `json:"period_start,omitzero"`
	PeriodEnd   string `json:"period_end,omitzero"`
	// Parent is the budget that the resource lies within, and Root the outermost.
	Parent ID `json:"parent,omitzero"`
	Root   ID `json:"root,omitzero"`
	// Gateway is the key, in hex, that may charge the use, or has.
	Gateway string `json:"gateway,omitzero"`
	// Cost is what it charged. A charge without one cost nothing.
	Cost uint64 `json:"cost,omitzero"`
	// Fact and Proof are protobuf messages of those names, in base64.
	Fact  string `json:"fact"`
	Proof string `json:"proof"`
}

func timeText(ms int64) string { return time.UnixMilli(ms).UTC().Format("2006-01-02T15:04:05.000Z") }

func newReceipt(chainID string, f *pb.Fact, p *pb.Proof) *Receipt {
	r := &Receipt{
		Format: 1, ChainID: chainID, Key: authz.Key(f), Tx: idOf(f.Tx), Height: f.Height, Time: timeText(f.TimeMs),
		Fact: base64.StdEncoding.EncodeToString(wire.Encode(f)), Proof: base64.StdEncoding.EncodeToString(wire.Encode(p)),
	}
	var holder *pb.Holder
	switch k := f.Kind.(type) {
	case *pb.Fact_Verdict:
		r.Outcome = authz.Outcome(k.Verdict.Outcome)
		if r.during(k.Verdict.Shortfall.GetPeriod()); k.Verdict.Shortfall != nil || r.Outcome == authz.Charged {
			r.Format = receiptFormat
		}
	case *pb.Fact_Reservation:
		holder, r.Outcome, r.Reservation = k.Reservation.Holder, authz.Reserved, r.Tx
		r.Epoch, r.Amount = k.Reservation.Epoch, k.Reservation.Amount
		r.place(k.Reservation.Levels, k.Reservation.Metering.GetMeter().GetGateway())
		if ms := k.Reservation.DeadlineMs; ms != 0 {
			r.Deadline = timeText(ms)
		}
	case *pb.Fact_Settlement:
		s := k.Settlement
		holder, r.Outcome, r.Reservation = s.Holder, authz.Outcome(s.Outcome), idOf(s.Reservation)
		r.Amount, r.Binding, r.Owner = s.Amount, idOf(s.Binding), hex.EncodeToString(s.Owner)
		r.place(s.Levels, s.Metering.GetMeter().GetGateway())
	case *pb.Fact_Bill:
		b := k.Bill
		holder, r.Outcome, r.Reservation, r.Amount, r.Cost = b.Holder, authz.Charged, idOf(b.Reservation), b.Amount, b.Cost
		r.place(b.Levels, b.Gateway)
	case *pb.Fact_Gateways:
		r.Format, r.Outcome, r.Policy, r.Epoch = receiptFormat, authz.Published, k.Gateways.Policy, k.Gateways.Epoch
	case *pb.Fact_Claim:
		holder, r.Outcome, r.Epoch = k.Claim.Holder, authz.Claimed, k.Claim.Epoch
	case *pb.Fact_Epoch:
		r.Outcome, r.Policy, r.Epoch = authz.Published, k.Epoch.Policy, k.Epoch.Number
	case *pb.Fact_Lapse:
		r.Outcome, r.Policy, r.Resource, r.Amount = authz.Expired, k.Lapse.Policy, idOf(k.Lapse.Resource), k.Lapse.Amount
		r.during(k.Lapse.Period)
	case *pb.Fact_Governance, *pb.Fact_Charter:
		r.Outcome = authz.Governed
	}
	if holder != nil {
		r.Policy, r.Resource, r.Action = holder.Policy, idOf(holder.Resource), idOf(holder.Action)
		r.Agent = hex.EncodeToString(holder.Agent)
	}
	return r
}

func (r *Receipt) place(in *pb.Levels, gateway []byte) {
	levels := in.GetLevels()
	if len(levels)+len(gateway) > 0 {
		r.Format, r.Gateway = receiptFormat, hex.EncodeToString(gateway)
	}
	if len(levels) > 0 {
		r.during(levels[0].Period)
	}
	if len(levels) > 1 {
		r.Parent, r.Root = idOf(levels[1].Resource), idOf(authz.Root(in))
	}
}

func (r *Receipt) during(p *pb.Period) {
	if p != nil {
		r.Format, r.PeriodStart, r.PeriodEnd = receiptFormat, timeText(p.StartMs), timeText(p.EndMs)
	}
}

func (r *Receipt) of(h *pb.Holder) bool {
	return r.Policy == h.Policy && r.Resource == idOf(h.Resource) && r.Action == idOf(h.Action) && r.Agent == hex.EncodeToString(h.Agent)
}

// Early reports whether the receipt rests on confirmations, in place of a header.
// Only a client with Config.Early returns such a one. It has been verified, but
// cannot be again offline: to keep one, ask Client.Fact for its Key.
func (r *Receipt) Early() bool {
	const confirmationsField = 7
	encoded, _ := base64.StdEncoding.DecodeString(r.Proof) // Verify names the fault
	return wire.Field(encoded, confirmationsField) != nil
}

// ReadReceipt reads a receipt file, without verifying it.
func ReadReceipt(path string) (*Receipt, error) {
	data, err := userfile.Read(path, maxReceiptBytes)
	if err != nil {
		return nil, err
	}
	r, err := ParseReceipt(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return r, nil
}

// ParseReceipt reads what Encode wrote, without verifying it.
func ParseReceipt(data []byte) (*Receipt, error) {
	if len(data) > maxReceiptBytes {
		return nil, fmt.Errorf("not a usable receipt: it is over the limit of %d bytes", maxReceiptBytes)
	}
	r := new(Receipt)
	err := userfile.DecodeJSON(data, receiptFormat, r)
	if err == nil {
		err = sameFields(data, r.Encode())
	}
	if err != nil {
		return nil, fmt.Errorf("not a usable receipt: %w", err)
	}
	return r, nil
}

// sameFields refuses what encoding/json reads past and other readers do not: a
// key or an id in another case, a null, and a zero that is added or left out.
// Verify sees only the struct, so it could not vouch for those.
func sameFields(file, encoded []byte) error {
	var got, want map[string]json.RawMessage
	if err := errors.Join(json.Unmarshal(file, &got), json.Unmarshal(encoded, &want)); err != nil {
		return err
	}
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want))) {
		if scalar(got[name]) != scalar(want[name]) {
			return fmt.Errorf("%q is missing, or not as a receipt writes it", name)
		}
	}
	return nil
}

// scalar undoes a string's escapes, which differ from one JSON writer to another.
func scalar(raw json.RawMessage) string {
	var text string
	if bytes.HasPrefix(raw, []byte(`"`)) && json.Unmarshal(raw, &text) == nil {
		return `"` + text
	}
	return string(raw)
}

// Encode returns the content of a receipt file.
func (r *Receipt) Encode() []byte { return indented(*r) }

// Verify checks every field of a receipt against the client's trusted
// validators. It uses no network.
func (c *Client) Verify(r *Receipt) error {
	if r.ChainID != c.trust.ChainID {
		return fmt.Errorf("the receipt is from chain %.60q, not %q", r.ChainID, c.trust.ChainID)
	}
	value, badFact := base64.StdEncoding.DecodeString(r.Fact)
	encoded, badProof := base64.StdEncoding.DecodeString(r.Proof)
	if badFact != nil || badProof != nil {
		return errors.New("the receipt's fact or proof is not base64")
	}
	p, err := proof.Decode(encoded)
	if err != nil {
		return err
	}
	if _, err := c.trust.Check(p, r.Key, value); err != nil {
		return err
	}
	f := new(pb.Fact)
	if err := wire.Decode(value, f); err != nil {
		return fmt.Errorf("the fact is %w", err)
	}
	if proved := newReceipt(r.ChainID, f, p); *proved != *r {
		return fmt.Errorf("the receipt's %q does not match the fact that it proves", firstDifference(proved, r))
	}
	return nil
}

// firstDifference names a field as the file does.
func firstDifference(a, b *Receipt) string {
	for field, value := range reflect.ValueOf(*a).Fields() {
		if !value.Equal(reflect.ValueOf(*b).FieldByIndex(field.Index)) {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			return name
		}
	}
	return ""
}

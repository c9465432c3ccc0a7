package authz

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"

	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Reader is a committed prefix of the log, with its indexes. If a read
// fails it returns nothing and remembers the fault, and its owner must discard
// whatever was concluded.
type Reader interface {
	// Fact returns the fact under a key, or nil. The caller must not change it.
	Fact(key string) *pb.Fact
	// Index returns an index entry, or nil.
	Index(key string) []byte
	// Scan visits the index entries with from <= key < to, in order, until
	// visit returns false. It may leave out entries that the block in
	// progress added.
	Scan(from, to string, visit func(key string, value []byte) bool)
}

// State is a Reader that a block can write to.
type State interface {
	Reader
	// Append adds a fact to the log. No key is appended twice.
	Append(key string, fact *pb.Fact)
	// SetIndex sets an index entry, or with a nil value deletes it.
	SetIndex(key string, value []byte)
}

// The indexes. Record derives all of them from the facts, except sweptIndex,
// which only saves work.
const (
	governanceIndex = "G" // the latest sequence
	charterIndex    = "C" // the latest number
	thresholdIndex  = "T" // the lowest admin threshold so far
	sweptIndex      = "S" // where the sweep goes on
	anyRegistrar    = "R" // present if anyone could ever register
	duePrefix       = "d"
)

func epochIndex(policy string) string             { return "e" + policy }
func ownerIndex(policy string, key []byte) string { return "o" + policy + "/" + string(key) }
func registrarIndex(key []byte) string            { return "r" + string(key) }
func adminIndex(key []byte) string                { return "m" + string(key) }
func validatorIndex(address []byte) string        { return "v" + string(address) }
func accountIndex(name string) string             { return "a" + name }
func latestIndex(h *pb.Holder) string             { return "l" + string(holderID(h)) }

// agentsIndex starts the keys of each agent's part in an account. Its length tells a
// resource's own account from those of its periods.
func agentsIndex(name string) string { return "g" + string([]byte{byte(len(name))}) + name }

// unchargedIndex lists a gateway's uses that await its charge, oldest first.
func unchargedIndex(m *pb.Meter, sinceMs int64, reservation []byte) string {
	return "u" + string(m.GetGateway()) + string(m.GetFolder()) + ordered(sinceMs) + string(reservation)
}

// holdIndex sums an account's unsettled holds with one deadline, and dueIndex
// lists the same sums by deadline across all accounts.
func holdIndex(resource string, deadline int64) string { return "h" + resource + ordered(deadline) }
func dueIndex(deadline int64, resource string) string {
	return duePrefix + ordered(deadline) + resource
}

// openIndex lists a holder's unsettled reservations by deadline.
func openIndex(h *pb.Holder, deadline int64, sequence uint64) string {
	if deadline == 0 {
		deadline = math.MaxInt64
	}
	return "p" + string(holderID(h)) + ordered(deadline) + string(wire.Uint64(sequence))
}

func ordered(ms int64) string { return string(wire.Uint64(uint64(ms))) }

func number(r Reader, key string) uint64 {
	if value := r.Index(key); len(value) == 8 {
		return binary.BigEndian.Uint64(value)
	}
	return 0
}

func sameResource(a, b *pb.Holder) bool {
	return a.GetPolicy() == b.GetPolicy() && bytes.Equal(a.GetResource(), b.GetResource())
}

func sameHolder(a, b *pb.Holder) bool {
	return sameResource(a, b) && bytes.Equal(a.GetAgent(), b.GetAgent()) && bytes.Equal(a.GetAction(), b.GetAction())
}

// CurrentEpoch returns the number of a policy's latest epoch, or 0.
func CurrentEpoch(r Reader, policy string) uint64 { return number(r, epochIndex(policy)) }

// CurrentGovernance returns the latest validators and registrars.
func CurrentGovernance(r Reader) *pb.Governance {
	return r.Fact(GovernanceKey(number(r, governanceIndex))).GetGovernance()
}

// ValidatorKeys returns the keys with which a present or past validator signs
// its votes and its envelopes, or nil.
func ValidatorKeys(r Reader, address []byte) (validator, publisher []byte) {
	keys := r.Index(validatorIndex(address))
	if len(keys) == 0 {
		return nil, nil
	}
	return keys[:cmted25519.PubKeySize], keys[len(keys)-cmted25519.PubKeySize:]
}

// Record appends a fact and brings the indexes up to date. Recording a log's
// facts in order rebuilds its state.
func Record(s State, f *pb.Fact) string {
	key := Key(f)
	s.Append(key, f)
	switch k := f.Kind.(type) {
	case *pb.Fact_Reservation:
		indexReservation(s, key, f.Tx, k.Reservation)
	case *pb.Fact_Settlement:
		indexSettlement(s, key, k.Settlement)
	case *pb.Fact_Bill:
		indexBill(s, k.Bill)
	case *pb.Fact_Lapse:
		indexLapse(s, k.Lapse)
	case *pb.Fact_Epoch:
		s.SetIndex(epochIndex(k.Epoch.Policy), wire.Uint64(k.Epoch.Number))
		s.SetIndex(ownerIndex(k.Epoch.Policy, k.Epoch.Owner), present)
	case *pb.Fact_Governance:
		indexGovernance(s, k.Governance)
	case *pb.Fact_Charter:
		s.SetIndex(charterIndex, wire.Uint64(k.Charter.Number))
	}
	return key
}

var present = []byte{1}

func indexGovernance(s State, g *pb.Governance) {
	s.SetIndex(governanceIndex, wire.Uint64(g.Sequence))
	for _, v := range g.Validators {
		s.SetIndex(validatorIndex(cmted25519.PubKey(v.PublicKey).Address()), slices.Concat(v.PublicKey, v.PublisherKey))
	}
	// A store from before admins could change lacks these two for genesis.
	for _, key := range g.Admins {
		s.SetIndex(adminIndex(key), present)
	}
	if lowest := number(s, thresholdIndex); lowest == 0 || uint64(g.AdminThreshold) < lowest {
		s.SetIndex(thresholdIndex, wire.Uint64(uint64(g.AdminThreshold)))
	}
	if g.Registrars.GetAnyone() {
		s.SetIndex(anyRegistrar, present)
	}
	for _, key := range g.Registrars.GetKeys() {
		s.SetIndex(registrarIndex(key), present)
	}
}

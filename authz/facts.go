package authz

import (
	"fmt"
	"strconv"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// idKey is the prefix and then the id in upper-case hex.
func idKey(prefix string, id []byte) string {
	const digits = "0123456789ABCDEF"
	key := append(make([]byte, 0, 80), prefix...)
	for _, b := range id {
		key = append(key, digits[b>>4], digits[b&15])
	}
	return string(key)
}

// VerdictKey is the key of the verdict on a command.
func VerdictKey(id []byte) string { return idKey("verdict/", id) }

// ReservationKey is the key of the reservation that a command made.
func ReservationKey(id []byte) string { return idKey("reservation/", id) }

// SettlementKey is the key of a reservation's use or release. Both share it, so
// at most one of them can ever be written.
func SettlementKey(reservation []byte) string { return idKey("settlement/", reservation) }

// BillKey is the key of the charge on a reservation's use.
func BillKey(reservation []byte) string { return idKey("bill/", reservation) }

// GatewaysKey is the key of the gateways that one version of a policy lists.
func GatewaysKey(policy string, number uint64) string {
	return "gateways/" + policy + "/" + strconv.FormatUint(number, 10)
}

// EpochKey is the key of one version of a policy.
func EpochKey(policy string, number uint64) string {
	return "epoch/" + policy + "/" + strconv.FormatUint(number, 10)
}

// GovernanceKey is the key of the validators and registrars after a change.
func GovernanceKey(sequence uint64) string { return "governance/" + strconv.FormatUint(sequence, 10) }

func charterKey(number uint64) string { return "charter/" + strconv.FormatUint(number, 10) }

func claimKey(h *pb.Holder, epoch uint64) string {
	return fmt.Sprintf("claim/%X/%d", holderID(h), epoch)
}

func lapseKey(l *pb.Lapse) string {
	key := fmt.Sprintf("lapse/%s/%X/%d", l.Policy, l.Resource, l.ThroughMs)
	if l.Period != nil {
		key += fmt.Sprintf("/%d/%d", l.Period.StartMs, l.Period.EndMs)
	}
	return key
}

func holderID(h *pb.Holder) []byte {
	return wire.Hash("fairbind/holder/v1", []byte(h.Policy), h.Resource, h.Agent, h.Action)
}

// Key returns the key that a fact is stored under, or "" if it is of no known
// kind.
func Key(f *pb.Fact) string {
	switch k := f.Kind.(type) {
	case *pb.Fact_Verdict:
		return VerdictKey(f.Tx)
	case *pb.Fact_Reservation:
		return ReservationKey(f.Tx)
	case *pb.Fact_Settlement:
		return SettlementKey(k.Settlement.Reservation)
	case *pb.Fact_Claim:
		if k.Claim.Holder == nil {
			return ""
		}
		return claimKey(k.Claim.Holder, k.Claim.Epoch)
	case *pb.Fact_Epoch:
		return EpochKey(k.Epoch.Policy, k.Epoch.Number)
	case *pb.Fact_Lapse:
		return lapseKey(k.Lapse)
	case *pb.Fact_Bill:
		return BillKey(k.Bill.Reservation)
	case *pb.Fact_Gateways:
		return GatewaysKey(k.Gateways.Policy, k.Gateways.Epoch)
	case *pb.Fact_Governance:
		return GovernanceKey(k.Governance.Sequence)
	case *pb.Fact_Charter:
		return charterKey(k.Charter.Number)
	default:
		return ""
	}
}

package authz

import pb "github.com/fairbind/fairbind/proto/fairbind/v1"

// Early reports whether a command rests on something that the state does not
// have yet: an epoch, a reservation, a use, an earlier change, a registrar or a
// protocol. A node that is behind refuses it, though it may be valid elsewhere.
// It checks no signature or witness.
func Early(r Reader, c *Command) bool {
	if charter := CurrentCharter(r); c.Protocol() > charter.Protocol {
		return charter.Upgrade != nil
	}
	switch k := c.Body.Kind.(type) {
	case *pb.Command_Reserve, *pb.Command_Claim:
		return c.permit().Epoch > CurrentEpoch(r, c.permit().Policy)
	case *pb.Command_Use, *pb.Command_Release:
		id := c.settle().Reservation
		return r.Fact(ReservationKey(id)) == nil && r.Fact(VerdictKey(id)) == nil
	case *pb.Command_Charge:
		return r.Fact(SettlementKey(k.Charge.Reservation)) == nil
	case *pb.Command_Publish:
		current := CurrentEpoch(r, k.Publish.Policy)
		return k.Publish.Number > current+1 || current == 0 && refuseEpoch(r, c.Signer(), k.Publish) != nil
	default:
		return c.Body.GetGovern().Sequence > CurrentGovernance(r).GetSequence()+1
	}
}

package authz

import (
	"fmt"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// NewestProtocol is the last version of the chain's rules that this package
// knows. It runs every earlier one too. docs/protocol.md lists what differs.
const NewestProtocol = 2

// ProtocolOf returns the protocol of the block that follows a state.
func ProtocolOf(r Reader) uint32 { return CurrentCharter(r).Protocol }

// Protocol returns the first protocol that has the command. An upgrade is in
// every protocol, or no chain could leave the first.
func (c *Command) Protocol() uint32 {
	if g := c.Body.GetGovern(); g.GetAdmins() != nil || len(g.GetNames())+len(g.GetSuspend())+len(g.GetRestore()) > 0 {
		return 2
	}
	if p := c.permit(); p != nil && levelsOf(p) != nil || len(c.settle().GetRoot()) > 0 {
		return 2
	}
	if c.Body.GetReserve().GetMeter() != nil || c.Body.GetCharge() != nil || len(c.Body.GetPublish().GetGateways()) > 0 {
		return 2
	}
	return 1
}

// TooNew returns the refusal of a command that a chain's protocol lacks, or nil.
func (c *Command) TooNew(charter *pb.Charter) *Verdict {
	needed := c.Protocol()
	if needed <= charter.Protocol {
		return nil
	}
	cure := `its admins can move it on with "fairbind validator upgrade"`
	if u := charter.Upgrade; u.GetProtocol() >= needed {
		cure = fmt.Sprintf("it moves on at height %d", u.Height)
	}
	return &Verdict{NeedsUpgrade, "", fmt.Sprintf("this needs protocol %d, and the chain is at protocol %d: %s", needed, charter.Protocol, cure)}
}

// switchProtocol ends the last block before a scheduled upgrade. The switch is
// thus a fact, and the protocol follows from the log alone.
func (b *Block) switchProtocol() {
	next := *CurrentCharter(b.state)
	if u := next.Upgrade; u != nil && u.Height <= b.height+1 {
		next.Number, next.Protocol, next.Since, next.Upgrade = next.Number+1, u.Protocol, b.height+1, nil
		b.record(nil, &pb.Fact{Kind: &pb.Fact_Charter{Charter: &next}})
	}
}

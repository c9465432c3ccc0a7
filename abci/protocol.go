package abci

import (
	"github.com/fairbind/fairbind/authz"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// announce tells the operator of an upgrade, when it is scheduled and when it
// comes into force. before is nil at a start.
func (a *App) announce(before *pb.Charter) {
	now, log := a.ledger.Charter(), a.opts.Logger
	switch u := now.Upgrade; {
	case before != nil && before.Number == now.Number:
	case u.GetProtocol() > authz.NewestProtocol:
		log.Error("the chain will move to a protocol that this version lacks, and this node will then stop: upgrade fairbind", "protocol", u.Protocol, "height", u.Height)
	case u != nil:
		log.Info("the chain will move to a newer protocol", "protocol", u.Protocol, "height", u.Height)
	case before != nil && before.Protocol != now.Protocol:
		log.Info("the chain has moved to a newer protocol", "protocol", now.Protocol, "height", now.Since)
	}
}

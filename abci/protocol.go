package abci

import (
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/state/ledger"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// This file holds all that a protocol changes in how blocks are ordered and timed.
// What it changes in commands is in authz/protocol.go.

// versions returns the ordering layer's version for the next block, and for the
// last. Each protocol has the version of its number.
func (a *App) versions() (next, last fairmempool.Version) {
	charter := a.ledger.Charter()
	next = fairmempool.Version(charter.Protocol)
	if charter.Since > a.ledger.Store().Head().Height {
		return next, next - 1
	}
	return next, next
}

// timing returns the time of a step's command i, or with i past the last, that of
// its end. Protocol 1 goes by the block's time, and later ones by the reports.
func (a *App) timing(block *ledger.Block, step *fairmempool.Step, i int) (at authz.Timing) {
	if a.ledger.Charter().Protocol == 1 {
		return block.OwnTime()
	}
	ms := func(stamp int64) int64 { return max(stamp, 0) / 1000 }
	if i < len(step.Horizons) {
		at.HorizonMs, at.NowMs = ms(step.Horizons[i]), ms(step.Through)
	}
	if i < len(step.Times) {
		at.ArrivedMs = ms(step.Times[i])
	}
	return at
}

// needsTime reports whether a block with nothing to execute should carry reports
// all the same, since holds are due and only reports can lapse them.
func (a *App) needsTime(state authz.Reader, blockTime time.Time) bool {
	return a.ledger.Charter().Protocol > 1 && len(a.line) == 0 && authz.Due(state, blockTime.UnixMilli())
}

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

package abci

import (
	"encoding/hex"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
)

const (
	// registrationsInAll is how many registrations a validator admits at once.
	registrationsInAll = 8
	// knownOwners is how many policies' owners are remembered.
	knownOwners = 4096
)

// A room divides a validator's share, so that nobody can take it from others.
// Most of it is common. The rest is kept for those whom a full common lane would
// shut out. docs/protocol.md has the table.
type room struct {
	// These are the lanes of each kind of command, in order of preference.
	reserves, settlements, registrations, updates, governance []*fairmempool.Lane

	perAgent, perPolicy, updatesPerPolicy int
	// owners names the party behind each policy.
	owners *lru.Cache[string, string]
}

func newRoom(p config.Params, limits config.Admission) *room {
	const heavy = config.UpdatePlaces
	governance := &fairmempool.Lane{Name: "the admins", Places: heavy, KeyPlaces: heavy}
	updates := &fairmempool.Lane{Name: "updates", Places: max(p.Share/6/heavy, 1) * heavy, KeyPlaces: heavy, Percents: []int{0}}
	newcomers := &fairmempool.Lane{Name: "newcomers", Places: p.Share / 8, KeyPlaces: p.ResourceShare / 8, Percents: []int{33, 50, 0}, Newcomers: true}
	settlements := &fairmempool.Lane{Name: "uses and releases", Places: p.Share / 16, KeyPlaces: p.ResourceShare / 8, Percents: []int{33, 50, 25}}
	common := &fairmempool.Lane{
		Name: "all commands", Places: p.Share - newcomers.Places - settlements.Places,
		KeyPlaces: p.ResourceShare - newcomers.KeyPlaces - settlements.KeyPlaces, Percents: []int{88, 88, 88},
	}
	common.KeyMargin = common.KeyPlaces * 3 / 8
	r := &room{
		reserves: []*fairmempool.Lane{common, newcomers}, settlements: []*fairmempool.Lane{common, settlements}, registrations: []*fairmempool.Lane{common},
		// A suspension holds its policy too, and must find room beside the updates.
		updatesPerPolicy: min(max(p.ResourceShare/heavy-1, 1), 4),
	}
	// A small share cannot spare so much.
	switch r.updates, r.governance = r.registrations, r.registrations; {
	case p.Share >= 4*heavy:
		r.updates, r.governance = []*fairmempool.Lane{updates, common}, []*fairmempool.Lane{governance, common}
		common.Places -= updates.Places + governance.Places
	case p.Share >= 2*heavy:
		r.updates = []*fairmempool.Lane{updates, common}
		r.governance = r.updates
		common.Places -= updates.Places
	}
	r.perAgent, r.perPolicy = limits.Limits(p)
	r.owners, _ = lru.New[string, string](knownOwners) // fails only for size 0
	return r
}

// owner names the key that registered a policy. The present owner would not do:
// one registrar could hand each of its policies to a new key of its own. Without
// a state it answers only from memory, and else with "".
func (r *room) owner(state authz.Reader, policy string) string {
	if owner, ok := r.owners.Get(policy); ok || state == nil {
		return owner
	}
	first := state.Fact(authz.EpochKey(policy, 1)).GetEpoch()
	if first == nil {
		return "the owners of unknown policies"
	}
	r.owners.Add(policy, ownerParty(first.Owner))
	return ownerParty(first.Owner)
}

func ownerParty(key []byte) string { return "owner " + hex.EncodeToString(key) }

// seatAgent says whose room an agent's command takes. Uses and releases are
// counted apart, so that no number of reserves can stand in their way.
func (r *room) seatAgent(d *fairmempool.Command, owner, policy string, agent []byte, settles bool) {
	party := string(append(append(hex.AppendEncode(append(make([]byte, 0, 144), "agent "...), agent), " of "...), policy...))
	who := party[:len("agent ")+hex.EncodedLen(len(agent))]
	if d.Parties = []string{owner, "policy " + policy, party}; settles {
		d.Urgent = true
		d.Lanes, d.Quotas = r.settlements, []fairmempool.Quota{{Key: "the uses and releases of " + who, Max: r.perAgent}}
	} else {
		d.Lanes, d.Quotas = r.reserves, []fairmempool.Quota{{Key: who, Max: r.perAgent}, {Key: d.Parties[1], Max: r.perPolicy}}
	}
}

// describe tells the ordering layer what it needs to know of a command.
func (r *room) describe(state authz.Reader, c *authz.Command) *fairmempool.Command {
	d := &fairmempool.Command{ID: string(c.ID), Tx: c.Tx, Weight: config.UpdatePlaces, Timed: c.Timed()}
	d.Exclusive, d.Shared = c.ConflictKeys()
	switch h, epoch := c.Holder(), c.Body.GetPublish(); {
	case h != nil:
		d.Weight = 1
		r.seatAgent(d, r.owner(state, h.Policy), h.Policy, h.Agent, c.Body.GetUse() != nil || c.Body.GetRelease() != nil || c.Body.GetCharge() != nil)
	case epoch == nil:
		d.Lanes, d.Parties = r.governance, []string{"the admins"}
	case epoch.Number == 1:
		d.Lanes, d.Parties = r.registrations, []string{ownerParty(c.Signer())}
		d.Quotas = []fairmempool.Quota{{Key: "registrations", Max: registrationsInAll}}
	default:
		d.Lanes, d.Parties = r.updates, []string{r.owner(state, epoch.Policy), "policy " + epoch.Policy}
		d.Quotas = []fairmempool.Quota{{Key: "the updates of " + d.Parties[1], Max: r.updatesPerPolicy}}
	}
	return d
}

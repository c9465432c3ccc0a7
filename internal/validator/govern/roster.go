package govern

import (
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/cometbft/cometbft/crypto/ed25519"
)

// A Roster is who runs a chain, with keys in hex.
type Roster struct {
	// Sequence is the number of changes so far.
	Sequence       uint64     `json:"sequence"`
	Validators     []Member   `json:"validators"`
	TotalPower     int64      `json:"total_power"`
	MaxValidators  uint32     `json:"max_validators"`
	Admins         []string   `json:"admins"`
	AdminThreshold uint32     `json:"admin_threshold"`
	Registrars     Registrars `json:"registrars"`
	// Protocol is in force from block ProtocolSince. Upgrade is scheduled.
	Protocol      uint32   `json:"protocol"`
	ProtocolSince int64    `json:"protocol_since"`
	Upgrade       *Upgrade `json:"upgrade,omitzero"`
	Suspended     []string `json:"suspended"`
}

// A Member is one validator.
type Member struct {
	Key string `json:"validator_key"`
	// Address is how CometBFT, and so a block, names it.
	Address      string `json:"address"`
	Power        int64  `json:"power"`
	PublisherKey string `json:"publisher_key,omitzero"`
	Name         string `json:"name,omitzero"`
}

// String is the name, if there is one, and the key.
func (m Member) String() string { return strings.TrimSpace(m.Name + " " + m.Key) }

// RosterOf spells a state out.
func RosterOf(g *State) Roster {
	r := Roster{
		Sequence: g.Sequence, TotalPower: totalPower(g.Governance), MaxValidators: g.MaxValidators, Admins: inHex(g.Admins), AdminThreshold: g.AdminThreshold,
		Registrars: Registrars{g.Registrars.GetAnyone(), inHex(g.Registrars.GetKeys())},
		Protocol:   g.Charter.Protocol, ProtocolSince: g.Charter.Since, Suspended: append([]string{}, g.Charter.Suspended...),
	}
	if u := g.Charter.Upgrade; u != nil {
		r.Upgrade = &Upgrade{u.Protocol, u.Height}
	}
	names := map[string]string{}
	for _, n := range g.Charter.Names {
		names[string(n.PublicKey)] = n.Name
	}
	for _, v := range g.Validators {
		r.Validators = append(r.Validators, Member{
			hex.EncodeToString(v.PublicKey), ed25519.PubKey(v.PublicKey).Address().String(), v.Power, hex.EncodeToString(v.PublisherKey), names[string(v.PublicKey)],
		})
	}
	return r
}

// Find returns the validator with a key or an address, or else with a name.
func (r Roster) Find(name string) (Member, bool) {
	for _, m := range r.Validators {
		if name := strings.TrimSpace(name); strings.EqualFold(name, m.Key) || strings.EqualFold(name, m.Address) {
			return m, true
		}
	}
	for _, m := range r.Validators {
		if m.Name != "" && strings.EqualFold(strings.TrimSpace(name), m.Name) {
			return m, true
		}
	}
	return Member{}, false
}

func (r Roster) String() string {
	var out strings.Builder
	fmt.Fprintf(&out, "validators: %d of at most %d, after change %d\n", len(r.Validators), r.MaxValidators, r.Sequence)
	for _, m := range r.Validators {
		line := fmt.Sprintf("%s  power %d (%.1f%%)  address %s  %s", m.Key, m.Power, 100*float64(m.Power)/float64(r.TotalPower), m.Address, m.Name)
		fmt.Fprintf(&out, "  %s\n", strings.TrimSpace(line))
	}
	fmt.Fprintf(&out, "admins: %d of %d must sign\n", r.AdminThreshold, len(r.Admins))
	for _, key := range r.Admins {
		fmt.Fprintf(&out, "  %s\n", key)
	}
	fmt.Fprintf(&out, "registrars: %s\n", registrarsText(r.Registrars.Anyone, r.Registrars.Keys))
	if len(r.Suspended) > 0 {
		fmt.Fprintf(&out, "suspended policies: %s\n", strings.Join(r.Suspended, ", "))
	}
	fmt.Fprintf(&out, "protocol: %d, since block %d\n", r.Protocol, r.ProtocolSince)
	if u := r.Upgrade; u != nil {
		fmt.Fprintf(&out, "scheduled: protocol %d, from block %d\n", u.Protocol, u.Height)
	}
	return out.String()
}

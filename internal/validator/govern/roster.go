package govern

import (
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/cometbft/cometbft/crypto/ed25519"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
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
}

// A Member is one validator.
type Member struct {
	Key string `json:"validator_key"`
	// Address is how CometBFT, and so a block, names it.
	Address      string `json:"address"`
	Power        int64  `json:"power"`
	PublisherKey string `json:"publisher_key,omitzero"`
}

// RosterOf spells a fact out.
func RosterOf(g *pb.Governance) Roster {
	r := Roster{
		Sequence: g.Sequence, TotalPower: totalPower(g), MaxValidators: g.MaxValidators, Admins: inHex(g.Admins), AdminThreshold: g.AdminThreshold,
		Registrars: Registrars{g.Registrars.GetAnyone(), inHex(g.Registrars.GetKeys())},
	}
	for _, v := range g.Validators {
		r.Validators = append(r.Validators, Member{
			hex.EncodeToString(v.PublicKey), ed25519.PubKey(v.PublicKey).Address().String(), v.Power, hex.EncodeToString(v.PublisherKey),
		})
	}
	return r
}

// Find returns the validator with a key or an address.
func (r Roster) Find(name string) (Member, bool) {
	for _, m := range r.Validators {
		if name := strings.TrimSpace(name); strings.EqualFold(name, m.Key) || strings.EqualFold(name, m.Address) {
			return m, true
		}
	}
	return Member{}, false
}

func (r Roster) String() string {
	var out strings.Builder
	fmt.Fprintf(&out, "validators: %d of at most %d, after change %d\n", len(r.Validators), r.MaxValidators, r.Sequence)
	for _, m := range r.Validators {
		fmt.Fprintf(&out, "  %s  power %d (%.1f%%)  address %s\n", m.Key, m.Power, 100*float64(m.Power)/float64(r.TotalPower), m.Address)
	}
	fmt.Fprintf(&out, "admins: %d of %d must sign\n", r.AdminThreshold, len(r.Admins))
	for _, key := range r.Admins {
		fmt.Fprintf(&out, "  %s\n", key)
	}
	fmt.Fprintf(&out, "registrars: %s\n", registrarsText(r.Registrars.Anyone, r.Registrars.Keys))
	return out.String()
}

package client

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/witness"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/remote/calendar"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// Only a grant that is periodic or nested is written in format 2.
	grantFormat   = 2
	maxGrantBytes = 64 << 10
)

// A Grant lets one agent take one action on one resource, at one epoch of a
// policy. It is useless without the agent's key, but it names the resource and
// the action, which the chain never learns: keep it private.
type Grant struct {
	ChainID string `json:"chain_id"`
	Policy  string `json:"policy"`
	Epoch   uint64 `json:"epoch"`
	// Agent is the agent's public key, in hex.
	Agent        string `json:"agent"`
	Resource     string `json:"resource"`
	ResourceSalt ID     `json:"resource_salt"`
	Action       string `json:"action"`
	ActionSalt   ID     `json:"action_salt"`
	// Ceiling is 1 for a one-shot resource. For a budget it is the total that
	// reserves with this grant may reach.
	Ceiling uint64 `json:"ceiling"`
	// HoldMs is how long an unused reservation lasts. Zero is for ever.
	HoldMs uint64 `json:"hold_ms"`
	// Per is "hour", "day", "week" or "month" for a budget whose total starts again
	// that often. UTCOffset, such as "+02:00", places the periods of every level.
	Per       string `json:"per,omitzero"`
	UTCOffset string `json:"utc_offset,omitzero"`
	// Within has the budgets that a reserve also takes from, from the parent outwards.
	Within  []Parent `json:"within,omitempty"`
	Witness []byte   `json:"witness"`
	// Authority, if set, is the URL at which a reserve renews the grant when
	// the policy has changed or the ceiling has been overtaken.
	Authority string `json:"authority,omitzero"`
}

// A Parent is a budget that a grant's resource lies within. Its fields are as in Grant.
type Parent struct {
	Resource     string `json:"resource"`
	ResourceSalt ID     `json:"resource_salt"`
	Ceiling      uint64 `json:"ceiling"`
	Per          string `json:"per,omitzero"`
}

// ResourceID is the name under which the chain knows the budget.
func (p Parent) ResourceID() ID { return ID(witness.ResourceID(p.ResourceSalt[:], p.Resource)) }

// Levels lists the budgets that a reserve takes from, the grant's own first.
func (g *Grant) Levels() []Parent {
	return append([]Parent{{g.Resource, g.ResourceSalt, g.Ceiling, g.Per}}, g.Within...)
}

// OneShot reports whether the resource can be used only once, ever.
func (g *Grant) OneShot() bool { return g.Ceiling == 1 && g.plain() }

func (g *Grant) plain() bool { return g.Per == "" && g.UTCOffset == "" && len(g.Within) == 0 }

// root is the outermost budget of a nested grant, and else zero.
func (g *Grant) root() ID {
	if len(g.Within) == 0 {
		return ID{}
	}
	return g.Within[len(g.Within)-1].ResourceID()
}

type grantFile struct {
	Format int `json:"format"`
	Grant
}

// ReadGrant reads a grant file.
func ReadGrant(path string) (*Grant, error) {
	data, err := userfile.Read(path, maxGrantBytes)
	if err != nil {
		return nil, err
	}
	g, err := ParseGrant(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return g, nil
}

// ParseGrant reads what Encode wrote. Only the chain can tell whether the
// witness is valid.
func ParseGrant(data []byte) (*Grant, error) {
	var file grantFile
	err := fmt.Errorf("it is over the limit of %d bytes", maxGrantBytes)
	if len(data) <= maxGrantBytes {
		if err = userfile.DecodeJSON(data, grantFormat, &file); err == nil {
			err = file.validate()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("not a usable grant: %w", err)
	}
	return &file.Grant, nil
}

func (g *Grant) validate() error {
	if key, err := hex.DecodeString(g.Agent); err != nil || len(key) != ed25519.PublicKeySize {
		return errors.New(`"agent" is not 64 hex digits`)
	}
	for _, field := range []struct {
		name string
		ok   bool
	}{
		{"chain_id", g.ChainID != ""}, {"policy", authz.ValidPolicyName(g.Policy)}, {"epoch", g.Epoch > 0},
		{"resource", g.Resource != ""}, {"resource_salt", g.ResourceSalt != ID{}},
		{"action", g.Action != ""}, {"action_salt", g.ActionSalt != ID{}},
		{"ceiling", g.Ceiling > 0 && g.Ceiling <= authz.MaxAmount}, {"hold_ms", g.HoldMs <= authz.MaxHoldMs},
		{"witness", len(g.Witness) > 0 && len(g.Witness) <= witness.MaxSize},
	} {
		if !field.ok {
			return fmt.Errorf("%q is missing or out of range", field.name)
		}
	}
	if err := g.validateLevels(); err != nil || g.Authority == "" {
		return err
	}
	return checkAuthority(g.Authority)
}

func (g *Grant) validateLevels() error {
	if len(g.Within) >= authz.MaxLevels {
		return fmt.Errorf(`"within" has %d budgets, over the limit of %d`, len(g.Within), authz.MaxLevels-1)
	}
	periodic := false
	for _, l := range g.Levels() {
		if _, ok := calendar.ParsePer(l.Per); !ok {
			return fmt.Errorf(`"per" is %.20q, and not one of %s`, l.Per, strings.Join(calendar.Names(), ", "))
		}
		if l.Resource == "" || l.ResourceSalt == (ID{}) || l.Ceiling == 0 || l.Ceiling > authz.MaxAmount {
			return errors.New(`a budget in "within" lacks its "resource" or "resource_salt", or its "ceiling" is out of range`)
		}
		periodic = periodic || l.Per != ""
	}
	if _, ok := calendar.ParseOffset(g.UTCOffset); !ok || g.UTCOffset != "" && !periodic {
		return errors.New(`"utc_offset" is not as in "+02:00", or no budget has a "per"`)
	}
	return nil
}

// Encode returns the content of a grant file.
func (g *Grant) Encode() []byte {
	if g.plain() {
		return indented(grantFile{1, *g})
	}
	return indented(grantFile{grantFormat, *g})
}

func indented[T grantFile | Receipt](v T) []byte {
	data, err := json.MarshalIndent(v, "", "  ")
	if err != nil {
		panic(err) // neither type has a field that can fail
	}
	return append(data, '\n')
}

// ResourceID is the name under which the chain knows the resource.
func (g *Grant) ResourceID() ID { return ID(witness.ResourceID(g.ResourceSalt[:], g.Resource)) }

// ActionID is the name under which the chain knows the action.
func (g *Grant) ActionID() ID { return ID(witness.ActionID(g.ActionSalt[:], g.Action)) }

// Permit returns what a reserve with this grant shows the chain.
func (g *Grant) Permit() *pb.Permit {
	p := &pb.Permit{
		Policy: g.Policy, Epoch: g.Epoch, Resource: g.ResourceID().bytes(), Action: g.ActionID().bytes(),
		Ceiling: g.Ceiling, HoldMs: g.HoldMs, Witness: g.Witness,
	}
	// validate has checked the texts.
	p.Per, _ = calendar.ParsePer(g.Per)
	p.UtcOffset, _ = calendar.ParseOffset(g.UTCOffset)
	for _, parent := range g.Within {
		per, _ := calendar.ParsePer(parent.Per)
		p.Within = append(p.Within, &pb.Parent{Resource: parent.ResourceID().bytes(), Ceiling: parent.Ceiling, Per: per})
	}
	return p
}

func (g *Grant) holder(agent []byte) *pb.Holder {
	return &pb.Holder{Policy: g.Policy, Resource: g.ResourceID().bytes(), Agent: agent, Action: g.ActionID().bytes()}
}

package govern

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A Summary is a change in plain words.
type Summary struct {
	ChainID  string `json:"chain_id"`
	Sequence uint64 `json:"sequence"`
	// Digest stands for the signed bytes, so that admins can compare theirs.
	Digest   string   `json:"digest"`
	Effects  []string `json:"effects"`
	Warnings []string `json:"warnings"`
	Signers  []string `json:"signers"`
	// Threshold is 0 if the chain was not asked.
	Threshold uint32 `json:"threshold,omitzero"`
}

// Summarize describes what is signed. With now it also says what that alters,
// or fails as After does.
func (c *Change) Summarize(now *State) (Summary, error) {
	g := c.body.GetGovern()
	s := Summary{
		ChainID: c.chainID, Sequence: g.Sequence, Digest: fmt.Sprintf("%x", wire.Hash("fairbind/change/v1", authz.SignBytes(c.chainID, c.body))),
		Warnings: []string{}, Signers: c.Signers(),
	}
	var set *pb.Governance
	if now != nil {
		set, s.Threshold = now.Governance, now.AdminThreshold
	}
	for _, v := range g.Validators {
		s.Effects = append(s.Effects, validatorEffects(set, v)...)
	}
	if r := g.Registrars; r != nil {
		s.Effects = append(s.Effects, "let "+registrarsText(r.Anyone, inHex(r.Keys))+" register policies")
		for _, key := range set.GetRegistrars().GetKeys() {
			if !r.Anyone && !contains(r.Keys, key) {
				s.Effects = append(s.Effects, fmt.Sprintf("no longer let %x register policies", key))
			}
		}
	}
	if s.Effects = append(s.Effects, charterEffects(set, g)...); now == nil {
		return s, nil
	}
	if a := g.Admins; a != nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("unless %d of the new admin keys can sign, nothing about the chain can ever change again", a.Threshold))
	}
	next, err := c.After(now)
	if err == nil && len(g.Validators) > 0 {
		s.Effects = append(s.Effects, fmt.Sprintf("leave a set of %d, with a total power of %d", len(next.Validators), totalPower(next.Governance)))
		s.Warnings = append(s.Warnings, warnings(set, next.Governance)...)
	}
	return s, err
}

func validatorEffects(now *pb.Governance, v *pb.Validator) []string {
	var line string
	switch old := find(now, v.PublicKey); {
	case v.Power == 0:
		return []string{fmt.Sprintf("remove validator %x", v.PublicKey)}
	case now == nil:
		line = fmt.Sprintf("make %x a validator with power %d", v.PublicKey, v.Power)
	case old == nil:
		line = fmt.Sprintf("add validator %x with power %d", v.PublicKey, v.Power)
	case old.Power == v.Power:
		line = fmt.Sprintf("keep the power of validator %x at %d", v.PublicKey, v.Power)
	default:
		line = fmt.Sprintf("change the power of validator %x from %d to %d", v.PublicKey, old.Power, v.Power)
	}
	if len(v.PublisherKey) == 0 {
		return []string{line}
	}
	return []string{line, fmt.Sprintf("let it publish with the key %x", v.PublisherKey)}
}

// charterEffects words all but the validators and registrars.
func charterEffects(now *pb.Governance, g *pb.Govern) (lines []string) {
	for _, n := range g.Names {
		if n.Name == "" {
			lines = append(lines, fmt.Sprintf("take the name of validator %x away", n.PublicKey))
		} else {
			lines = append(lines, fmt.Sprintf("name validator %x %q", n.PublicKey, n.Name))
		}
	}
	if a := g.Admins; a != nil {
		lines = append(lines, fmt.Sprintf("make the admins %s, of whom %d must sign", strings.Join(inHex(a.Keys), ", "), a.Threshold))
		for _, key := range now.GetAdmins() {
			if !contains(a.Keys, key) {
				lines = append(lines, fmt.Sprintf("no longer let %x sign changes", key))
			}
		}
	}
	for _, policy := range g.Suspend {
		lines = append(lines, fmt.Sprintf("suspend policy %q: its agents can reserve and claim nothing, and keep what they hold", policy))
	}
	for _, policy := range g.Restore {
		lines = append(lines, fmt.Sprintf("restore policy %q", policy))
	}
	if u := g.Upgrade; u != nil && u.Height == 0 {
		lines = append(lines, fmt.Sprintf("move the chain to protocol %d, from the block after this change", u.Protocol))
	} else if u != nil {
		lines = append(lines, fmt.Sprintf("move the chain to protocol %d, from block %d or, if that has passed, the block after this change", u.Protocol, u.Height))
	}
	return lines
}

func registrarsText(anyone bool, keys []string) string {
	switch {
	case anyone:
		return "anyone"
	case len(keys) == 0:
		return "nobody"
	}
	return "only " + strings.Join(keys, ", ")
}

func warnings(now, next *pb.Governance) (lines []string) {
	total := totalPower(next)
	var newcomers int64
	for _, v := range next.Validators {
		if find(now, v.PublicKey) == nil {
			newcomers += v.Power
		}
		if 3*v.Power >= total {
			lines = append(lines, fmt.Sprintf("validator %x would hold %d of %d, a third or more of the power: alone it could halt the chain or break first arrival", v.PublicKey, v.Power, total))
		}
	}
	if 3*newcomers >= total {
		lines = append(lines, "the chain will halt unless the new validator is running and has caught up, and a halted chain cannot undo the change")
	}
	return lines
}

func find(g *pb.Governance, key []byte) *pb.Validator {
	at := slices.IndexFunc(g.GetValidators(), func(v *pb.Validator) bool { return bytes.Equal(v.PublicKey, key) })
	if at < 0 {
		return nil
	}
	return g.Validators[at]
}

func totalPower(g *pb.Governance) (total int64) {
	for _, v := range g.Validators {
		total += v.Power
	}
	return total
}

func (s Summary) String() string {
	var out strings.Builder
	fmt.Fprintf(&out, "change %d on chain %q will:\n", s.Sequence, s.ChainID)
	for _, line := range s.Effects {
		fmt.Fprintf(&out, "  %s\n", line)
	}
	fmt.Fprintf(&out, "digest %s\n", s.Digest)
	for _, key := range s.Signers {
		fmt.Fprintf(&out, "signed by %s\n", key)
	}
	for _, line := range s.Warnings {
		fmt.Fprintf(&out, "warning: %s\n", line)
	}
	return out.String()
}

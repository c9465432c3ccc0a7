package metrics

import (
	"cmp"
	"slices"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
)

// A clock offset is the median of the last offsetWindow samples, so that one
// slow delivery does not move it. A block adds at most offsetsPerBlock.
const offsetWindow, offsetsPerBlock = 31, 8

// A Validator is what the blocks have shown of one since this node started.
type Validator struct {
	// Address is in hex. Name may be empty.
	Address, Name string
	Power         int64
	// A block with reports adds to one of Reports and Missing. Abstentions are
	// among the Reports.
	Reports, Missing, Abstentions uint64
	// Disagreements are the Comparisons of two rivals in which it reported the
	// opposite of the final order.
	Comparisons, Disagreements uint64
	// Offence is what Node.Offence says, and outlasts a restart.
	Offence int64
	// Stale are the Published commands whose signer had lost the right to them.
	Published, Stale uint64
	// Offset is how many seconds its stamps are ahead of the median, if HasOffset.
	Offset    float64
	HasOffset bool
}

type record struct {
	Validator
	offsets [offsetWindow]float64
	samples int
}

// follow forgets the validators that have left, which bounds the labels.
func (m *Monitor) follow(state abci.State) {
	names := map[string]string{}
	for _, n := range state.Charter.GetNames() {
		names[string(n.PublicKey)] = n.Name
	}
	current := make(map[string]*record, len(state.Validators))
	for _, v := range state.Validators {
		address := ed25519.PubKey(v.PublicKey).Address()
		r := m.validators[string(address)]
		if r == nil {
			r = &record{Validator: Validator{Address: address.String()}}
		}
		r.Name = cmp.Or(names[string(v.PublicKey)], m.names[string(address)])
		r.Power, current[string(address)] = v.Power, r
	}
	m.validators = current
}

// blame counts each executed command against the validator that published it.
func (m *Monitor) blame(d abci.Decision) {
	results := d.Results[len(d.Results)-len(d.Step.Execute):]
	for i, w := range d.Step.Execute {
		if v := m.validators[w.Publisher]; v != nil {
			v.Published++
			if outcome := authz.Outcome(results[i].Code); outcome == authz.StaleWitness || outcome == authz.Unauthorized {
				v.Stale++
			}
		}
	}
}

// judge adds a block's reports to the validators' records.
func (m *Monitor) judge(r round, commit abcitypes.CommitInfo) {
	reported := make(map[string]bool, len(r.Votes))
	for _, vote := range r.Votes {
		reported[string(vote.Validator)] = true
		if v := m.validators[string(vote.Validator)]; v != nil {
			v.Reports++
			if r.abstains(vote) {
				v.Abstentions++
			}
		}
	}
	for _, vote := range commit.Votes {
		if v := m.validators[string(vote.Validator.Address)]; v != nil && !reported[string(vote.Validator.Address)] {
			v.Missing++
		}
	}

	type sample struct {
		index  int
		median int64
	}
	samples := make([]sample, min(len(r.executed), offsetsPerBlock))
	for i := range samples {
		index := r.executed[i*len(r.executed)/len(samples)]
		samples[i] = sample{index, r.median(index)}
	}
	pairs := r.pairs()
	for _, vote := range r.counted {
		v := m.validators[string(vote.Validator)]
		if v == nil {
			continue
		}
		v.Comparisons += uint64(len(pairs))
		for _, p := range pairs {
			if vote.Arrivals[p.second] < vote.Arrivals[p.first] {
				v.Disagreements++
			}
		}
		for _, s := range samples {
			// A liar's stamp could overflow a difference of integers.
			v.offsets[v.samples%offsetWindow] = (float64(vote.Arrivals[s.index]) - float64(s.median)) / 1e6
			v.samples++
		}
	}
}

func (m *Monitor) standings() []Validator {
	all := make([]Validator, 0, len(m.validators))
	for _, r := range m.validators {
		v := r.Validator
		if offsets := slices.Sorted(slices.Values(r.offsets[:min(r.samples, offsetWindow)])); len(offsets) > 0 {
			v.Offset, v.HasOffset = offsets[len(offsets)/2], true
		}
		all = append(all, v)
	}
	slices.SortFunc(all, func(a, b Validator) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Address, b.Address))
	})
	return all
}

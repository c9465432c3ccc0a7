package policy

import "math/bits"

// firstCeilings spare a new budget many small steps. The largest that is at
// most half the capacity applies, which tells observers that much.
var firstCeilings = []uint64{4096, 256, 16}

// ceilingFor returns the ceiling to attest when a resource has some units
// taken and an agent wants more, and whether those fit under it.
//
// The step is a quarter above the demand, rounded up to three significant
// bits. It does not depend on the capacity, which therefore shows only once
// demand has passed 64% of it. An amount that cannot fit does not count, so
// that asking for too much reveals nothing on chain.
func ceilingFor(capacity, taken, amount uint64) (ceiling uint64, fits bool) {
	demand := min(taken, capacity)
	if fits = amount <= capacity-demand; fits {
		demand += amount
	}
	// 1 is kept for one-shot resources.
	ceiling = max(demand+demand/4, 2)
	if unit := uint64(1) << max(bits.Len64(ceiling)-3, 0); ceiling%unit != 0 {
		ceiling += unit - ceiling%unit
	}
	for _, first := range firstCeilings {
		if first <= capacity/2 {
			ceiling = max(ceiling, first)
			break
		}
	}
	return min(ceiling, capacity), fits
}

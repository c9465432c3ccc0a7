package issuer

import "math/bits"

// firstCeilings spare a new budget many small steps. The largest that is at
// most half the capacity applies, which tells observers that much.
var firstCeilings = []uint64{4096, 256, 16}

// ceilingFor returns the ceiling to attest when a resource has some units
// taken and an agent wants more, and whether those fit under it.
//
// The capacity shows only once what is taken has brought the step up to it,
// which is past 64% of it. An amount costs nothing to ask for, so one that would
// do that gets just the room it needs, and one that cannot fit does not count.
func ceilingFor(capacity, taken, amount uint64) (ceiling uint64, fits bool) {
	taken = min(taken, capacity)
	demand := taken
	if fits = amount <= capacity-taken; fits {
		demand += amount
	}
	if step(capacity, taken) >= capacity {
		return capacity, fits
	}
	if ceiling = step(capacity, demand); ceiling >= capacity {
		return demand, fits
	}
	return ceiling, fits
}

// crowdCeiling leaves room for what many agents have asked for at once. Asking costs
// nothing, so it stops at the last power of two below the capacity.
func crowdCeiling(capacity, demand uint64) uint64 {
	if ceiling := step(capacity, min(demand, capacity)); ceiling < capacity {
		return ceiling
	}
	return 1 << max(bits.Len64(capacity-1)-1, 0)
}

// step is a quarter above the demand, rounded up to three significant bits.
func step(capacity, demand uint64) uint64 {
	// 1 is kept for one-shot resources.
	ceiling := max(demand+demand/4, 2)
	if unit := uint64(1) << max(bits.Len64(ceiling)-3, 0); ceiling%unit != 0 {
		ceiling += unit - ceiling%unit
	}
	for _, first := range firstCeilings {
		if first <= capacity/2 {
			return max(ceiling, first)
		}
	}
	return ceiling
}

package policy

import (
	"math"
	"math/rand/v2"
	"testing"
)

func TestCeilings(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200000 {
		capacity := 1 + random.Uint64N(1<<random.UintN(63))
		taken, amount := random.Uint64N(capacity+2), 1+random.Uint64N(1+capacity>>random.UintN(8))
		ceiling, fits := ceilingFor(capacity, taken, amount)
		demand := min(taken, capacity)
		if fits {
			demand += amount
		}
		switch {
		case fits != (taken+amount <= capacity), fits != (taken+amount <= ceiling):
			t.Fatalf("%d + %d of %d: ceiling %d, fits %t", taken, amount, capacity, ceiling, fits)
		case ceiling > capacity || (ceiling == 1) != (capacity == 1):
			t.Fatalf("capacity %d gets the ceiling %d", capacity, ceiling)
		case ceiling == capacity && capacity > 2 && float64(demand) < 0.64*float64(capacity):
			t.Fatalf("capacity %d shows at a demand of %d", capacity, demand)
		case ceiling < capacity && ceiling < demand+demand/4:
			t.Fatalf("the ceiling %d does not run ahead of %d", ceiling, demand)
		}
	}
	if ceiling, fits := ceilingFor(1000, 10, math.MaxUint64); ceiling != 256 || fits {
		t.Errorf("asking for too much gives the ceiling %d", ceiling)
	}
}

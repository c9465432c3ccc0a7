package issuer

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
		case ceiling == capacity && capacity > 2 && demand != capacity && float64(taken) < 0.64*float64(capacity):
			t.Fatalf("capacity %d shows with %d taken", capacity, taken)
		case ceiling < capacity && ceiling < demand+demand/4 && (ceiling != demand || float64(demand) < 0.64*float64(capacity)):
			t.Fatalf("the ceiling %d does not run ahead of %d", ceiling, demand)
		}
	}
	for _, c := range []struct{ taken, amount, want uint64 }{{60, 900, 960}, {60, 500, 768}, {0, 999, 999}, {717, 1, 718}, {718, 1, 1000}} {
		if ceiling, fits := ceilingFor(1000, c.taken, c.amount); ceiling != c.want || !fits {
			t.Errorf("%d + %d of 1000 gives the ceiling %d, want %d", c.taken, c.amount, ceiling, c.want)
		}
	}
	if ceiling, fits := ceilingFor(1000, 10, math.MaxUint64); ceiling != 256 || fits {
		t.Errorf("asking for too much gives the ceiling %d", ceiling)
	}
}

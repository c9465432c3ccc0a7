package quorum

import (
	"math"
	"testing"
)

func TestAQuorumIsMoreThanTwoThirds(t *testing.T) {
	for total := range int64(50) {
		for power := range total + 1 {
			if got := Of(power, total); got != (3*power > 2*total) {
				t.Errorf("%d of %d is a quorum: %v", power, total, got)
			}
		}
	}
	if most := int64(math.MaxInt64); !Of(most, most) || Of(most/3*2, most) || Of(-1, 3) || Of(1, -1) {
		t.Error("a power at the edge of int64 is misjudged")
	}
}

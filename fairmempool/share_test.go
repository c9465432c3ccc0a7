package fairmempool

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

// A block's share counts keys late, and the pool's from the start. If they
// differed, a validator could admit what it cannot publish.
func TestABlockHasRoomForExactlyWhatAPoolAdmits(t *testing.T) {
	rng, limits := rand.New(rand.NewPCG(1, 1)), Limits{Share: 30, KeyShare: 8, MaxExecute: 4}
	for range 500 {
		var line Line
		pool, block := newUsage(), line.shareOf("me", limits)
		for range 40 {
			c := &Command{Weight: rng.IntN(6)}
			for range rng.IntN(3) {
				c.Exclusive = append(c.Exclusive, fmt.Sprint(rng.IntN(4)))
			}
			if rng.IntN(4) == 0 {
				line = append(line, Waiting{Command: c, Publisher: "another"})
				block = line.shareOf("me", limits)
			}
			want := pool.room(c, limits)
			if got := block.take(c); fmt.Sprint(got) != fmt.Sprint(want) {
				t.Fatalf("the block says %v, and the pool %v", got, want)
			}
			if want == nil {
				pool.add(&entry{Command: c}, 1)
				line = append(line, Waiting{Command: c, Publisher: "me"})
			}
		}
		for _, w := range line {
			if w.Publisher == "me" {
				pool.add(&entry{Command: w.Command}, -1)
			}
		}
		if pool.total != 0 || len(pool.keys) != 0 {
			t.Fatalf("an empty pool still counts %+v", pool)
		}
	}
}

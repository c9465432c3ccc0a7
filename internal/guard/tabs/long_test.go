//go:build long

package tabs

import "testing"

func TestLongABudgetEndsNearlySpentAndNeverOver(t *testing.T) {
	for _, witness := range []string{"opening", "certificate", "zk"} {
		t.Run(witness, func(t *testing.T) { spendsToTheEnd(t, witness, 100_000) })
	}
}

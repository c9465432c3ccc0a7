package client

import (
	"testing"
	"time"
)

func TestATardyNodeCannotStayTheOneThatProves(t *testing.T) {
	s, now := &streams{prover: 2}, time.Now()
	for _, step := range []struct {
		after, waited        time.Duration
		asked, decider, want int
	}{
		{0, tardy, 2, 2, 2},
		{0, 2 * tardy, 2, 2, -1},
		{0, 0, -1, 2, -1},
		{0, 0, -1, 1, 1},
		{2 * shunFor, 0, -1, 2, 2},
	} {
		now = now.Add(step.after)
		if s.judgeProver(&submission{prover: step.asked, firstWord: now.Add(-step.waited)}, step.decider, now); s.prover != step.want {
			t.Fatalf("after %+v it is node %d", step, s.prover)
		}
	}
}

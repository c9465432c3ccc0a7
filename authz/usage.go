package authz

import (
	"math"
	"strings"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Bounds on the work and the answers of the queries.
const (
	maxStandingScan = 4096
	maxStandingOpen = 64
	maxPeriods      = 64
	maxAgents       = 4096
	maxUncharged    = 256
)

// unlapsed returns an account without the holds that are past their deadline.
func unlapsed(r Reader, name string, nowMs int64) *pb.Account {
	account, scanned := accountOf(r, name), 0
	scanLapsed(r, name, account, nowMs, func(_ int64, amount uint64) bool {
		account.Held -= amount
		scanned++
		return scanned < maxStandingScan
	})
	return account
}

// StandingOf sums up a resource, and one holder's part in it, at a block time.
func StandingOf(r Reader, h *pb.Holder, nowMs int64) *pb.Standing {
	s := &pb.Standing{Account: unlapsed(r, resourceOf(h), nowMs), Latest: r.Index(latestIndex(h)), Epoch: CurrentEpoch(r, h.Policy)}
	// Clients of protocol 1 would refuse the answer.
	s.Account.Overage, s.Account.Uncharged, s.Account.PeriodStartMs = 0, 0, 0
	r.Scan(openIndex(h, nowMs+1, 0), openIndex(h, 0, math.MaxUint64), func(_ string, id []byte) bool {
		s.Open = append(s.Open, id)
		return len(s.Open) < maxStandingOpen
	})
	return s
}

// UsageOf gives a resource's totals, period by period, at a block time.
func UsageOf(r Reader, q *pb.UsageQuery, nowMs int64) *pb.Usage {
	resource, listed := accountName(q.Policy, q.Resource, nil), 0
	tallyOf := func(name string) *pb.Tally {
		a := unlapsed(r, name, nowMs)
		t := &pb.Tally{Held: a.Held, Used: a.Used, Overage: a.Overage, Uncharged: a.Uncharged}
		if _, _, t.Period = parseAccountName(name); q.Agents {
			t.Agents = agentsOf(r, name)
		}
		listed += len(t.Agents)
		return t
	}
	u := &pb.Usage{TimeMs: max(nowMs, accountOf(r, resource).PeriodStartMs), Lifetime: tallyOf(resource)}
	var names []string
	periods := accountIndex(resource + periodMark)
	r.Scan(periods+ordered(min(max(q.FromMs, 0), math.MaxInt64-1)+1), periods+periodMark, func(key string, _ []byte) bool {
		names = append(names, strings.TrimPrefix(key, accountIndex("")))
		return len(names) <= maxPeriods
	})
	const mostEndingTogether = 4 // an hour, a day, a week and a month
	for i, name := range names {
		// An answer ends between two ends, which is where the next one starts.
		_, _, period := parseAccountName(name)
		full := listed >= maxAgents || len(names) > maxPeriods && i > maxPeriods-mostEndingTogether
		if u.More = i == maxPeriods || i > 0 && full && period.EndMs > u.Periods[i-1].Period.EndMs; u.More {
			break
		}
		u.Periods = append(u.Periods, tallyOf(name))
	}
	return u
}

func agentsOf(r Reader, name string) (agents []*pb.AgentTally) {
	prefix := agentsIndex(name)
	r.Scan(prefix, prefix+strings.Repeat("\xff", 33), func(key string, value []byte) bool {
		part := decodeTally(key, value, new(pb.AgentTally))
		part.Agent = []byte(key[len(prefix):])
		agents = append(agents, part)
		return len(agents) < maxAgents
	})
	return agents
}

// UnchargedOf lists the uses that await a gateway's charge.
func UnchargedOf(r Reader, q *pb.UnchargedQuery) *pb.Uncharged {
	u := new(pb.Uncharged)
	r.Scan(unchargedIndex(q.Meter, 0, nil), unchargedIndex(q.Meter, max(q.BeforeMs, 0), nil), func(_ string, id []byte) bool {
		u.Reservations = append(u.Reservations, id)
		return len(u.Reservations) < maxUncharged
	})
	return u
}

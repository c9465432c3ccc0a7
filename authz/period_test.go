package authz_test

import (
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func ms(t *testing.T, text string) int64 {
	t.Helper()
	at, err := time.Parse(time.RFC3339Nano, text)
	if err != nil {
		t.Fatal(err)
	}
	return at.UnixMilli()
}

var turns = []struct {
	per        pb.Per
	offset     int32
	start, end string
}{
	{pb.Per_PER_HOUR, 0, "2027-12-31T23:00:00Z", "2028-01-01T00:00:00Z"},
	{pb.Per_PER_HOUR, 345, "2027-05-05T10:00:00+05:45", "2027-05-05T11:00:00+05:45"},
	{pb.Per_PER_DAY, 0, "2028-02-28T00:00:00Z", "2028-02-29T00:00:00Z"},
	{pb.Per_PER_DAY, 120, "2028-02-29T00:00:00+02:00", "2028-03-01T00:00:00+02:00"},
	{pb.Per_PER_WEEK, 0, "2026-12-28T00:00:00Z", "2027-01-04T00:00:00Z"},
	{pb.Per_PER_WEEK, -840, "2028-02-28T00:00:00-14:00", "2028-03-06T00:00:00-14:00"},
	{pb.Per_PER_MONTH, 0, "2027-01-01T00:00:00Z", "2027-02-01T00:00:00Z"},
	{pb.Per_PER_MONTH, -570, "2028-02-01T00:00:00-09:30", "2028-03-01T00:00:00-09:30"},
	{pb.Per_PER_MONTH, 840, "2100-02-01T00:00:00+14:00", "2100-03-01T00:00:00+14:00"},
}

func TestPeriodsFollowTheCalendar(t *testing.T) {
	for _, tc := range turns {
		want := pb.Period{StartMs: ms(t, tc.start), EndMs: ms(t, tc.end)}
		for _, at := range []int64{want.StartMs, (want.StartMs + want.EndMs) / 2, want.EndMs - 1} {
			if got := authz.PeriodAt(tc.per, tc.offset, at); *got != want {
				t.Errorf("%+v: %d is in %v", tc, at, got)
			}
		}
		if next := authz.PeriodAt(tc.per, tc.offset, want.EndMs); next.StartMs != want.EndMs {
			t.Errorf("%+v is followed by %v", tc, next)
		}
	}
}

func TestAPeriodTurnsWithCallsInFlight(t *testing.T) {
	for _, tc := range turns {
		w, p := withGateway(t, abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: 10, HoldMs: 1000, Per: tc.per, UTCOffset: tc.offset})
		w.nowMs = ms(t, tc.end) - 1
		cheap, dear, held := p.Metered("alice", "r", 4, true, "llm"), p.Metered("alice", "r", 4, true, "llm"), p.Metered("alice", "r", 2, false, "llm")
		w.want(cheap, authz.Used)
		w.want(dear, authz.Used)
		w.want(held, authz.Reserved)
		if s := w.wantFull(p.Reserve("alice", "r")); s.Period.EndMs != ms(t, tc.end) {
			t.Errorf("%+v resets at %v", tc, s.Period)
		}

		w.nowMs++
		w.want(p.Take("alice", "r", 7, true), authz.Used)
		w.want(p.Use("alice", held), authz.Used)
		w.want(p.Charge("llm", cheap, 1), authz.Charged)
		w.want(p.Charge("llm", dear, 7), authz.Charged)
		w.wantTotals(p, "r", "0 held, 7 used, 0 over, 2 uncharged", "0 held, 10 used, 3 over, 0 uncharged")

		// An agreed time may run backwards, and finds the old period closed.
		w.nowMs--
		w.wantFull(p.Reserve("alice", "r"))
	}
}

func TestWhatIsFirmDoomsNoPeriodicReserve(t *testing.T) {
	w, p := withGateway(t, abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: 2})
	w.want(p.Take("alice", "r", 2, true), authz.Used)
	p = p.Next(abcitest.Permission{Agent: "alice", Resource: "r", Per: pb.Per_PER_DAY})
	w.want(p.Publish(), authz.Published)
	for day := range uint64(3) {
		c := p.Take("alice", "r", 1, true)
		if refusal := w.Doomed(w, c); refusal != nil {
			t.Fatalf("day %d: %v", day, refusal)
		}
		w.want(c, authz.Used)
		w.wantFull(p.Reserve("alice", "r"))
		if r := w.Fact(authz.ReservationKey(c.ID)).GetReservation(); r.Sequence != day+2 || r.Firm != 2 {
			t.Errorf("day %d has the reservation %v", day, r)
		}
		w.nowMs += 24 * 3_600_000
	}
}

func TestUsageGivesEveryPeriodOnce(t *testing.T) {
	w, p := withGateway(t, abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: 2, Per: pb.Per_PER_HOUR})
	const hours = 130
	for range hours {
		w.want(p.Take("alice", "r", 1, true), authz.Used)
		w.nowMs += 3_600_000
	}
	q, seen := &pb.UsageQuery{Policy: "api", Resource: p.ResourceID("r"), Agents: true}, int64(0)
	for more := true; more; {
		u := authz.UsageOf(w, q, w.nowMs)
		for _, tally := range u.Periods {
			if tally.Period.StartMs != seen*3_600_000 || len(tally.Agents) != 1 || tally.Agents[0].Uses != 1 || len(u.Periods) > 64 {
				t.Fatalf("period %d, one of %d, is %v", seen, len(u.Periods), tally)
			}
			seen, q.FromMs = seen+1, tally.Period.EndMs
		}
		more = u.More
	}
	if seen != hours {
		t.Errorf("it lists %d periods of %d", seen, hours)
	}
}

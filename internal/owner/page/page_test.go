package page

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/owner/usage"
)

func TestRefusalsAreCountedOnceAndNoAgentCrowdsOutAnother(t *testing.T) {
	var p Page
	for _, byProxy := range []bool{false, true, true} {
		p.Note(Refusal{Agent: "alice", Kind: NoRoom, Subject: "team", ByProxy: byProxy})
	}
	for i := range 2 * maxRefusals {
		p.Note(Refusal{Agent: "bob", Kind: Denied, Subject: fmt.Sprint(i)})
	}
	list := p.refusals.latest()
	if alice := list[len(list)-1]; len(list) != maxOfAgent+1 || list[0].Subject != "199" || alice.byAuthority != 1 || alice.byProxy != 2 {
		t.Errorf("the list is %+v", list)
	}
	for i := range 2 * maxRefusals {
		p.Note(Refusal{Agent: fmt.Sprint(i)})
	}
	if n := len(p.refusals.latest()); n != maxRefusals {
		t.Errorf("the list has %d entries", n)
	}
}

func TestHistoryOfABusyWeekStaysSmallAndClose(t *testing.T) {
	start := time.Now()
	h, budgets, now := history{since: start}, []*policyfile.Resource{{Name: "team"}}, start
	for ; now.Sub(start) < 7*historyFor; now = now.Add(sampleEvery) {
		seconds := uint64(now.Sub(start).Seconds())
		h.add(now, budgets, &usage.Report{Resources: map[string]usage.Resource{"team": {Period: usage.Period{Used: seconds}}}})
		if n := len(h.budgets["team"]); n >= 1500 {
			t.Fatalf("%d samples after %s", n, now.Sub(start))
		}
	}
	for back := time.Duration(0); back < historyFor; back += time.Hour {
		if lag := now.Add(-back).Sub(start).Seconds() - float64(h.at("team", now.Add(-back)).used); lag < 0 || lag > 370 {
			t.Errorf("%s ago, the history is %v s behind", back, lag)
		}
	}
}

func TestEarlierPeriodsAreDrawnByAgentInTheFilesCalendar(t *testing.T) {
	file, err := policyfile.Parse("f", []byte(`{policy: p, utc_offset: "+02:00", resources: {team: {capacity: 100, per: month, allow: []}}}`))
	if err != nil {
		t.Fatal(err)
	}
	month := func(m time.Month) time.Time { return time.Date(2028, m, 1, -2, 0, 0, 0, time.UTC) }
	report := &usage.Report{Resources: map[string]usage.Resource{"team": {
		Capacity: 100, Per: "month",
		Period:  usage.Period{Start: month(3), Resets: month(4), Used: 20, Agents: map[string]usage.Agent{"a": {Used: 20}}},
		Earlier: []usage.Period{{Start: month(1), Used: 80, Agents: map[string]usage.Agent{"a": {Used: 20}, "b": {Used: 40}}}},
	}}}
	now := month(3).Add(time.Hour)
	charts, legend := newDrawing(file, report, now).charts(file.Resource("team"), &history{since: now})
	if len(charts) != 1 || charts[0].Top != "80" || charts[0].From != "Feb 2027" || len(legend) != 3 {
		t.Fatalf("the charts are %+v, with %+v", charts, legend)
	}
	var got []string
	for _, c := range charts[0].Columns {
		for _, b := range c.Blocks {
			got = append(got, fmt.Sprint(c.Label, " ", b.Colour, " ", b.Start, " ", b.Size))
		}
	}
	if want := []string{"Jan 2028 A 0.000% 25.000%", "Jan 2028 B 25.000% 50.000%", "Jan 2028 H 75.000% 25.000%", "Mar 2028 A 0.000% 25.000%"}; !slices.Equal(got, want) {
		t.Errorf("the blocks are %q, want %q", got, want)
	}
}

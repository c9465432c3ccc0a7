package client_test

import (
	"testing"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

func TestStatusNeverShowsALapsedHoldAsLive(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	reserve := func(hold time.Duration) (client.Result, *client.Grant) {
		file := *w.policy.File
		file.Resources = []policyfile.Resource{{Name: "budget", Capacity: 100, Hold: hold, Allow: []policyfile.Permission{{Agent: "alice", Action: "chat"}}}}
		var err error
		w.policy, _, err = w.owner.Publish(t.Context(), &file, w.keys["owner"])
		check(t, err)
		request := w.request(t, "alice", "budget")
		r, err := w.Reserve(t.Context(), request)
		check(t, err)
		wantOutcome(t, r, authz.Reserved)
		return r, request.Grant
	}
	long, _ := reserve(time.Hour)
	brief, grant := reserve(time.Second)
	deadline, err := time.Parse(time.RFC3339, brief.Deadline)
	check(t, err)
	<-time.After(time.Until(deadline))

	s, err := w.Status(t.Context(), grant)
	check(t, err)
	if len(s.Holds) == 0 || len(s.Holds) != len(s.Open) || s.State != "available" {
		t.Fatalf("got %+v", s)
	}
	// A block may have dropped the brief one already.
	want := map[client.ID]client.Hold{
		long.Tx:  {Reservation: long.Tx, Deadline: long.Deadline},
		brief.Tx: {Reservation: brief.Tx, Deadline: brief.Deadline, Overdue: true},
	}
	for _, hold := range s.Holds {
		if hold != want[hold.Reservation] {
			t.Errorf("got %+v, want %+v", hold, want[hold.Reservation])
		}
	}
}

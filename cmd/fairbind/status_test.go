package main

import (
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

func TestStatusMarksAHoldPastItsDeadline(t *testing.T) {
	late, live := client.ID{1}, client.ID{2}
	text := statusText(&client.Grant{}, client.Status{
		Outcome: authz.Reserved, Receipt: &client.Receipt{Tx: late}, Open: []client.ID{late, live},
		Holds: []client.Hold{{Reservation: late, Deadline: "noon", Overdue: true}, {Reservation: live, Deadline: "dusk"}},
	})
	for _, want := range []string{"reserved, and past its deadline\n", late.String() + ", lapsed noon by", live.String() + ", lapses dusk\n"} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in\n%s", want, text)
		}
	}
}

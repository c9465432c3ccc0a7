package mcpserver

import (
	"strings"
	"testing"

	"github.com/fairbind/fairbind/client"
)

func TestOnlyAFullBudgetTellsAModelToWaitForTheReset(t *testing.T) {
	const resets = "2027-01-01T00:00:00Z"
	for want, full := range map[string]client.Full{
		"until it resets at " + resets: {Resets: resets, AtCapacity: true},
		"higher ceiling":               {Resets: resets},
		"budget resets at " + resets:   {Resets: resets, Pending: true},
	} {
		var r Result
		if r.noRoom(&full); !strings.Contains(r.Next, want) || strings.Contains(r.Next, "will not help") != full.AtCapacity {
			t.Errorf("%+v: %s", full, r.Next)
		}
	}
}

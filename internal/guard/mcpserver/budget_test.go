package mcpserver

import (
	"strings"
	"testing"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/witness"
)

func TestOnlyAnOpeningShowsACapacity(t *testing.T) {
	levels := []client.Level{{Resource: "alice", Ceiling: 256}, {Resource: "team", Ceiling: 4096}}
	if b := budgetOf(&client.Grant{Witness: make([]byte, witness.MaxSize)}, levels); b.Capacity != 256 || b.Within[0].Capacity != 4096 || b.Note != "" {
		t.Errorf("an opening gives %+v", b)
	}
	if b := budgetOf(&client.Grant{Witness: make([]byte, 256)}, levels); b.Capacity+b.Within[0].Capacity != 0 || !strings.Contains(b.Note, "not the capacity") {
		t.Errorf("a proof gives %+v", b)
	}
	if budget := schemaOf[Result]().Properties["budget"]; budget.Properties["held"] == nil {
		t.Errorf("the schema of a budget has %v", budget.Properties)
	}
}

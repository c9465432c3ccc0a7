package issuer

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

func TestWarningsAreBounded(t *testing.T) {
	file := &policyfile.File{Resources: []policyfile.Resource{{Name: "each"}}}
	for i := range 25 {
		for _, agent := range []string{"alice", "bob"} {
			file.Resources[0].Allow = append(file.Resources[0].Allow, policyfile.Permission{Agent: agent, Action: fmt.Sprint("GET /", i)})
		}
	}
	if got := Warnings(file); len(got) != 0 {
		t.Fatal(got)
	}
	file.Resources = append(file.Resources, policyfile.Resource{Name: "all", Allow: []policyfile.Permission{{Agent: "bob", Action: "GET /*"}}})
	got := Warnings(file)
	if len(got) != 11 || !strings.Contains(got[0], `"GET /*" on "all" covers "GET /0" on "each"`) || !strings.HasSuffix(got[10], "15 more") {
		t.Fatal(got)
	}
}

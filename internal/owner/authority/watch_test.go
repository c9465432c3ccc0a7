package authority

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

func TestWatchGivesEachStillContentAndFaultOnce(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ops.yaml")
	var w watch
	looks := func(want ...string) {
		t.Helper()
		for i, expected := range want {
			text, err := w.next(path)
			got := string(text)
			if err != nil {
				got = "fault"
			} else if text == nil {
				got = "-"
			}
			if got != expected {
				t.Fatalf("look %d gives %q (%v), want %q", i, got, err, expected)
			}
		}
	}
	save(t, path, "ha")
	looks("-")
	save(t, path, "half and whole")
	looks("-", "half and whole", "-")
	save(t, path, "\xff\xfe\x00")
	looks("-", "fault", "-")
	save(t, path, "")
	looks("-", "", "-")
	check(t, os.Remove(path))
	looks("-", "fault", "-")
	save(t, path, "back")
	looks("-", "back", "-")
}

func TestNoCutOfAFileAllowsMore(t *testing.T) {
	const head = `policy: ops
witness: certificate
agents:
  alice: 8a88e3dd7409f195fd52db2d3cba5d72ca6709bf1d94121bf3748801b40f6f5c
resources:
  a:
    allow:
      - agents: [alice]
        action: POST /deploy/staging
`
	const second = "  b: {allow: []}\n"
	const permit = "  permit(principal, action, resource == Resource::\"a\");\n"
	const forbid = "  forbid(principal, action, resource == Resource::\"b\");\n"
	for whole, want := range map[string][]string{
		head + second:                         {head},
		head + "rules: |\n" + permit + forbid: nil,
		head + "rules: |\n" + forbid + permit: nil,
		head + "rules: |\n" + permit + permit: {head + "rules: |\n" + permit},
	} {
		old, err := policyfile.Parse("ops.yaml", []byte(whole))
		check(t, err)
		taken := map[string]bool{}
		for i := range len(whole) {
			file, err := policyfile.Parse("ops.yaml", []byte(whole[:i]))
			if err == nil && !cutShort([]byte(whole), []byte(whole[:i]), old, file) {
				taken[strings.TrimSpace(whole[:i])] = true
			}
		}
		for _, text := range append(want, whole) {
			if !taken[strings.TrimSpace(text)] {
				t.Errorf("refuses the edit\n%s", text)
			}
			delete(taken, strings.TrimSpace(text))
		}
		for text := range taken {
			t.Errorf("takes the cut\n%s", text)
		}
	}
}

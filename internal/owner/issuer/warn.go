package issuer

import (
	"fmt"
	"slices"

	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/route"
)

const maxWarnings = 10

// Warnings are the file's own, and then the actions that a broader one gets around.
// A gateway sees only the action of the grant in hand, so it cannot prefer the narrower.
func Warnings(file *policyfile.File) []string {
	var actions []string
	lines := slices.Clone(file.Warnings)
	resources := map[string]string{}
	for _, r := range file.Resources {
		for _, allowed := range r.Allow {
			if _, seen := resources[allowed.Action]; !seen {
				resources[allowed.Action], actions = r.Name, append(actions, allowed.Action)
			}
		}
	}
	covers := route.Covers(actions)
	for _, c := range covers[:min(len(covers), maxWarnings)] {
		lines = append(lines, fmt.Sprintf("%q on %q covers %q on %q: whoever holds the first can make the second's requests, whatever its limits and rules",
			c.Broad, resources[c.Broad], c.Narrow, resources[c.Narrow]))
	}
	if more := len(covers) - maxWarnings; more > 0 {
		lines = append(lines, fmt.Sprintf("broader actions cover %d more", more))
	}
	return lines
}

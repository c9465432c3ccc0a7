package mcpserver

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/route"
)

type permission struct{ policy, resource, action string }

func permissionOf(g *client.Grant) permission { return permission{g.Policy, g.Resource, g.Action} }

// A held grant has no path if it was fetched.
type held struct {
	*client.Grant
	path string
}

var errOtherAgent = errors.New("the grant is for another agent's key")

// CheckFiles reports the first of Files that the server could not use.
func (o Options) CheckFiles() error {
	for _, path := range o.Files {
		if _, err := o.read(path); err != nil {
			return err
		}
	}
	return nil
}

func (o Options) read(path string) (*client.Grant, error) {
	// Reading a pipe, or stdin, would never end.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	g, err := client.ReadGrant(path)
	switch {
	case err != nil:
		return nil, err
	case !strings.EqualFold(g.Agent, hex.EncodeToString(o.Key[ed25519.SeedSize:])):
		return nil, fmt.Errorf("%s: %w", path, errOtherAgent)
	case g.ChainID != o.Client.ChainID():
		return nil, fmt.Errorf("%s is for chain %.60q, not %q", path, g.ChainID, o.Client.ChainID())
	case g.Policy == o.Policy:
		g.Authority = o.Authority
	}
	return g, nil
}

// filed returns the newest grant on file for each permission.
func (s *server) filed() (grants []held, problems []string) {
	paths := slices.Clone(s.Files)
	if s.Folder != "" {
		entries, err := os.ReadDir(s.Folder)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			problems = append(problems, err.Error())
		}
		for _, e := range entries {
			if filepath.Ext(e.Name()) == ".grant" {
				paths = append(paths, filepath.Join(s.Folder, e.Name()))
			}
		}
	}
	for _, path := range paths {
		// Several agents may share a home.
		if g, err := s.read(path); err == nil {
			grants = append(grants, held{g, path})
		} else if !errors.Is(err, errOtherAgent) {
			problems = append(problems, err.Error())
		}
	}
	return distinct(grants), problems
}

func distinct(grants []held) []held {
	slices.SortStableFunc(grants, func(a, b held) int {
		return cmp.Or(cmp.Compare(a.Policy, b.Policy), cmp.Compare(a.Resource, b.Resource), cmp.Compare(a.Action, b.Action),
			cmp.Compare(b.Epoch, a.Epoch), cmp.Compare(b.Ceiling, a.Ceiling))
	})
	return slices.CompactFunc(grants, func(a, b held) bool { return permissionOf(a.Grant) == permissionOf(b.Grant) })
}

func (s *server) withFetched(grants []held) []held {
	for _, g := range s.fetched.Values() {
		grants = append(grants, held{Grant: g})
	}
	return distinct(grants)
}

// find returns the grant for what the model names. A new reservation takes a
// file or asks the authority, while an earlier one needs the grant that made it.
func (s *server) find(ctx context.Context, want permission, amount uint64, earlier bool) (held, error) {
	want = permission{strings.TrimSpace(want.policy), policyfile.Normalize(want.resource), policyfile.Normalize(want.action)}
	if want.resource == "" && want.action == "" {
		return held{}, invalidf(`name a resource: "grants" lists them`)
	}
	grants, _ := s.filed()
	if earlier {
		grants = s.withFetched(grants)
	}
	grants = slices.DeleteFunc(grants, func(g held) bool {
		return (want.policy != "" && g.Policy != want.policy) || (want.resource != "" && g.Resource != want.resource) ||
			(want.action != "" && g.Action != want.action && !route.Match(g.Action, want.action))
	})
	slices.SortStableFunc(grants, func(a, b held) int { return route.Narrower(a.Action, b.Action) })
	switch {
	case len(grants) > 1 && (want.action == "" || route.Narrower(grants[0].Action, grants[1].Action) == 0):
		a, b := grants[0], grants[1]
		return held{}, invalidf("several grants fit, such as %q on %q of policy %q, and %q on %q of policy %q: name more of resource, action and policy",
			a.Action, a.Resource, a.Policy, b.Action, b.Resource, b.Policy)
	case len(grants) > 0:
		return grants[0], nil
	case s.Authority == "" || (want.policy != "" && want.policy != s.Policy):
		return held{}, &stop{denied, "this agent has no grant for that"}
	}
	g, err := s.Client.FetchGrant(ctx, s.Key, client.GrantRequest{Authority: s.Authority, Policy: s.Policy, Resource: want.resource, Action: want.action, Amount: amount})
	if err != nil {
		return held{}, err
	}
	s.fetched.Add(permissionOf(g), g)
	return held{Grant: g}, nil
}

// keep returns the grant that a command ended with, and saves it if it is new.
func (s *server) keep(g held, renewed *client.Grant) *client.Grant {
	switch {
	case renewed == nil:
		return g.Grant
	case g.path == "":
		s.fetched.Add(permissionOf(renewed), renewed)
	default:
		s.Keep(g.path, renewed)
	}
	return renewed
}

// A Listing is what "grants" returns.
type Listing struct {
	Grants   []Listed `json:"grants"`
	Gateways []string `json:"gateways"`
	MaxCost  uint64   `json:"max_cost,omitempty" jsonschema:"the most that one reserve or call may take"`
	Problems []string `json:"problems,omitempty" jsonschema:"grant files that cannot be used, or why the authority gave no list"`
	Next     string   `json:"next"`
}

// Listed is a grant without its secrets.
type Listed struct {
	Policy   string `json:"policy"`
	Resource string `json:"resource"`
	Action   string `json:"action" jsonschema:"for an API, the method and path; put a value in place of {name} or :name, and any path in place of a last *"`
	Kind     string `json:"kind" jsonschema:"one_shot or budget"`
	HoldMs   uint64 `json:"hold_ms,omitempty" jsonschema:"how long an unused reservation lasts; without it, reservations cannot be given back"`
	Per      string `json:"per,omitempty" jsonschema:"how often the budget starts again: hour, day, week or month"`
	Within   string `json:"within,omitempty" jsonschema:"a shared budget that each reserve also takes from"`
}

func listed(policy string, p client.Permission) Listed {
	kind := "one_shot"
	if p.Budget {
		kind = "budget"
	}
	return Listed{policy, p.Resource, p.Action, kind, p.HoldMs, p.Per, p.Within}
}

func (s *server) list(ctx context.Context, _ *mcp.CallToolRequest, _ struct{}) (*mcp.CallToolResult, Listing, error) {
	grants, problems := s.filed()
	out := Listing{Grants: []Listed{}, Gateways: s.gatewayNames(), MaxCost: s.MaxCost, Problems: problems}
	whole := true
	if s.Authority != "" {
		allowed, more, err := s.Client.Permissions(ctx, s.Key, s.Authority, s.Policy)
		if err != nil {
			out.Problems = append(out.Problems, err.Error())
		}
		for _, p := range allowed {
			out.Grants = append(out.Grants, listed(s.Policy, p))
		}
		// A whole list is the last word on its policy: any other grant is revoked.
		if whole = err == nil && !more; whole {
			grants = slices.DeleteFunc(grants, func(g held) bool { return g.Policy == s.Policy })
		} else {
			grants = s.withFetched(grants)
		}
	}
	fromAuthority := out.Grants
	for _, g := range grants {
		p := client.Permission{Resource: g.Resource, Action: g.Action, Budget: !g.OneShot(), HoldMs: g.HoldMs, Per: g.Per}
		if len(g.Within) > 0 {
			p.Within = g.Within[0].Resource
		}
		if l := listed(g.Policy, p); !slices.Contains(fromAuthority, l) {
			out.Grants = append(out.Grants, l)
		}
	}
	switch {
	case !whole:
		out.Next = fmt.Sprintf("This list of policy %q is not complete. Name any resource or request, and its authority is asked.", s.Policy)
	case len(out.Grants) == 0:
		out.Next = "This agent has no grants. Ask the user for one."
	default:
		out.Next = `A grant does not mean that the resource is still free: "status" shows that.`
	}
	return nil, out, nil
}

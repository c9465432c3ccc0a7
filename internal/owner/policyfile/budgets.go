package policyfile

import (
	"cmp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/witness"
	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/remote/calendar"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// Resource returns the resource of that name, or nil.
func (f *File) Resource(name string) *Resource {
	i, found := slices.BinarySearchFunc(f.Resources, name, func(r Resource, name string) int { return cmp.Compare(r.Name, name) })
	if !found {
		return nil
	}
	return &f.Resources[i]
}

// Levels returns a resource, and then each budget that it lies within.
func (f *File) Levels(r *Resource) (levels []*Resource) {
	// A file that is still being checked may have a cycle.
	for ; r != nil && len(levels) <= authz.MaxLevels; r = f.Resource(r.Within) {
		levels = append(levels, r)
	}
	return levels
}

// Plain reports whether the resource is neither periodic nor within another.
func (r *Resource) Plain() bool { return r.Per == pb.Per_PER_EVER && r.Within == "" }

// OneShot reports whether the resource can be used only once, ever.
func (r *Resource) OneShot() bool { return r.Capacity == 1 && r.Plain() }

// Amount writes units as the file writes the resource's capacity.
func (r *Resource) Amount(units uint64) string { return spelling.Amount(units, r.Dollars) }

func readPer(n *yaml.Node) (pb.Per, error) {
	if n == nil {
		return pb.Per_PER_EVER, nil
	}
	text, err := scalar(n, `"per"`)
	if err != nil {
		return 0, err
	}
	per, ok := calendar.ParsePer(text)
	if !ok {
		return 0, errorAt(n, "unknown period %s; %s", quote(text), spelling.Suggest(text, calendar.Names(), "expected one of "+strings.Join(calendar.Names(), ", ")))
	}
	return per, nil
}

func (d doubts) readOffset(n *yaml.Node, resources []Resource) (int32, error) {
	if n == nil {
		return 0, nil
	}
	text, err := scalar(n, `"utc_offset"`)
	if err != nil {
		return 0, err
	}
	minutes, ok := calendar.ParseOffset(text)
	if !ok {
		return 0, errorAt(n, `invalid utc_offset %s: write "-14:00" to "+14:00", in quotes; a zone's name will not do, as periods do not follow daylight saving`, quote(text))
	}
	if !slices.ContainsFunc(resources, func(r Resource) bool { return r.Per != pb.Per_PER_EVER }) {
		d.add(n.Line, `"utc_offset" does nothing, as no resource has a "per"`)
	}
	return minutes, nil
}

// A written resource keeps its place in the file, for what can be checked only once
// all are read.
type written struct {
	entry
	values map[string]*yaml.Node
}

// checkTrees goes through the resources in the file's order.
func (d doubts) checkTrees(file *File, all []written) error {
	parents := map[string]bool{}
	for _, w := range all {
		r := file.Resource(w.name)
		if parents[r.Within] = true; r.Within != "" && file.Resource(r.Within) == nil {
			var names []string
			for _, other := range all {
				if other.name != r.Name {
					names = append(names, other.name)
				}
			}
			return errorAt(w.values["within"], `unknown resource %s in "within"; %s`, quote(r.Within), spelling.Suggest(r.Within, names, `add it under "resources"`))
		}
	}
	leaves := 0
	for _, w := range all {
		r := file.Resource(w.name)
		levels := file.Levels(r)
		if err := cmp.Or(w.checkDepth(levels), w.checkKeys(r, parents[r.Name])); err != nil {
			return err
		}
		if leaves += len(r.Allow) * len(levels); leaves > witness.MaxLeaves && file.Witness == WitnessZK {
			return errorAt(w.key, `the policy passes the limit of %d permissions, where "witness: zk" counts each once for every level; split it`, witness.MaxLeaves)
		}
		d.tree(w, levels)
	}
	return nil
}

func (w written) checkDepth(levels []*Resource) error {
	var path []string
	for i, l := range levels {
		if path = append(path, quote(l.Name)); slices.Contains(levels[:i], l) {
			return errorAt(w.values["within"], "resource %s lies within itself: %s", quote(l.Name), strings.Join(path, " within "))
		}
	}
	if len(levels) > authz.MaxLevels {
		return errorAt(w.values["within"], "budgets are nested deeper than the limit of %d levels: %s", authz.MaxLevels, strings.Join(path, " within "))
	}
	return nil
}

func (w written) checkKeys(r *Resource, parent bool) error {
	switch capacity := w.values["capacity"]; {
	case w.values["allow"] == nil && !parent:
		return errorAt(w.key, `missing key "allow" in resource %q; write "allow: []" to allow nobody`, r.Name)
	case capacity == nil && parent:
		return errorAt(w.key, `missing key "capacity" in resource %q, which others lie within`, r.Name)
	case capacity == nil && !r.Plain():
		return errorAt(w.key, `missing key "capacity" in resource %q, which "per" and "within" need`, r.Name)
	case r.OneShot() && parent:
		return errorAt(capacity, `a capacity of 1 makes resource %q one-shot, so nothing can lie within it; raise it, or add "per"`, r.Name)
	case r.OneShot() && r.Dollars:
		return errorAt(capacity, "a capacity of $0.000001 is one unit, which makes resource %q one-shot; write 1 if that is meant", r.Name)
	}
	return nil
}

// tree looks for a limit that can never apply.
func (d doubts) tree(w written, levels []*Resource) {
	r := levels[0]
	if hold := w.values["hold"]; hold != nil && w.values["allow"] == nil {
		d.add(hold.Line, `the "hold" of %s does nothing: a reservation takes the hold of the resource that allows it`, quote(r.Name))
	}
	for i, outer := range levels[1:] {
		switch line := w.values["capacity"].Line; {
		case outer.Dollars != r.Dollars && i == 0:
			d.add(line, "%s has a capacity of %s and lies within %s of %s, but both count the same units, of which $1 is %d; write both in dollars, or neither",
				quote(r.Name), r.Amount(r.Capacity), quote(outer.Name), outer.Amount(outer.Capacity), spelling.Dollar)
			return
		case r.Capacity > outer.Capacity && contains(outer.Per, r.Per):
			d.add(line, "%s can never reach its capacity of %s, as it lies within %s of %s", quote(r.Name), r.Amount(r.Capacity), quote(outer.Name), outer.Amount(outer.Capacity))
			return
		}
	}
}

// contains reports whether each inner period lies in a single outer one.
func contains(outer, inner pb.Per) bool {
	straddles := inner == pb.Per_PER_WEEK && outer == pb.Per_PER_MONTH
	return outer == pb.Per_PER_EVER || inner != pb.Per_PER_EVER && inner <= outer && !straddles
}

package route

import "strings"

// A Cover is a broad action that allows requests which a narrower one names.
type Cover struct{ Broad, Narrow string }

// Covers returns, in order, each of some distinct actions that another one
// covers, with the nearest such. It walks a tree of the actions' segments, and
// so never compares all pairs.
func Covers(actions []string) []Cover {
	root := new(branch)
	for _, action := range actions {
		root.add(action)
	}
	var covers []Cover
	for _, action := range actions {
		path, _, _ := strings.Cut(action, "?")
		if broad := root.covering(action, parse(path), false); broad != "" {
			covers = append(covers, Cover{broad, action})
		}
	}
	return covers
}

// A branch holds the actions that start with the same segments.
type branch struct {
	segment  segment
	children map[string]*branch
	// open are the children that have parameters.
	open []*branch
	// exact end here, and wild go on with "/*".
	exact, wild ending
}

// An ending holds the actions that differ only in their query.
type ending struct {
	first string
	// byQuery has the first action for each "?query", and for "".
	byQuery map[string]string
}

func queryOf(action string) string {
	path, _, _ := strings.Cut(action, "?")
	return action[len(path):]
}

func (s segment) key() string { return strings.Join(s, "\x00") }

func (b *branch) add(action string) {
	query := queryOf(action)
	p := parse(strings.TrimSuffix(action, query))
	for _, s := range p.segments {
		child := b.children[s.key()]
		if child == nil {
			if child = (&branch{segment: s}); b.children == nil {
				b.children = map[string]*branch{}
			}
			if b.children[s.key()] = child; len(s) > 1 {
				b.open = append(b.open, child)
			}
		}
		b = child
	}
	e := &b.exact
	if p.wild {
		e = &b.wild
	}
	if e.first == "" {
		e.first, e.byQuery = action, map[string]string{}
	}
	if e.byQuery[query] == "" {
		e.byQuery[query] = action
	}
}

// covering finds an action that allows the rest of a pattern. wider says that the
// segments so far allow more than the action's own.
func (b *branch) covering(action string, rest pattern, wider bool) string {
	if len(rest.segments) == 0 {
		if rest.wild {
			return b.wild.covering(action, wider)
		}
		return b.exact.covering(action, wider)
	}
	key, next := rest.segments[0].key(), pattern{rest.segments[1:], rest.wild}
	same := b.children[key]
	if same != nil {
		if broad := same.covering(action, next, wider); broad != "" {
			return broad
		}
	}
	for _, child := range b.open {
		if child != same && child.segment.matches(key) {
			if broad := child.covering(action, next, true); broad != "" {
				return broad
			}
		}
	}
	for _, s := range rest.segments {
		if strings.Contains(s.key(), encodedSlash) {
			return ""
		}
	}
	return b.wild.covering(action, true)
}

func (e ending) covering(action string, wider bool) string {
	query := queryOf(action)
	for _, broad := range []string{e.byQuery[""], e.byQuery[query]} {
		if broad != "" && broad != action {
			return broad
		}
	}
	if wider && query == "" {
		return e.first
	}
	return ""
}

package route

import "strings"

// A Cover is a broad action that allows requests which a narrower one names.
type Cover struct{ Broad, Narrow string }

// Covers returns, in order, each of some distinct actions that a broader one
// covers, with the nearest such. It looks up an action's prefixes, and so never
// compares all pairs.
func Covers(actions []string) []Cover {
	known := map[string]bool{}
	// wild has an action for each wildcard path, whatever its query.
	wild, lengths := map[string]string{}, map[int]bool{}
	for _, action := range actions {
		known[action] = true
		path, _, exact := strings.Cut(action, "?")
		if prefix, ok := strings.CutSuffix(path, "/*"); ok && strings.Contains(prefix, " ") && (!exact || wild[prefix] == "") {
			wild[prefix], lengths[len(prefix)] = action, true
		}
	}
	broader := func(action string) string {
		path, query, exact := strings.Cut(action, "?")
		if exact && known[path] {
			return path
		}
		path = strings.TrimSuffix(path, "/*")
		for end := strings.LastIndexByte(path, '/'); end >= 0; end = strings.LastIndexByte(path[:end], '/') {
			if !lengths[end] {
				continue
			}
			switch broad := wild[path[:end]]; {
			case broad == "":
			case !exact || !strings.Contains(broad, "?"):
				return broad
			case known[path[:end]+"/*?"+query]:
				return path[:end] + "/*?" + query
			}
		}
		return ""
	}
	var covers []Cover
	for _, action := range actions {
		if broad := broader(action); broad != "" {
			covers = append(covers, Cover{broad, action})
		}
	}
	return covers
}

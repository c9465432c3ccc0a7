package tomlfile

import (
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/base/userfile"
)

// table is what go-toml makes of a table.
type table = map[string]any

// Doubts names what Load takes, and what its author cannot have meant: a file that
// sets nothing, and a key that is set twice in different cases.
func Doubts(path string) []string {
	// Reading a pipe again would wait for ever.
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	var root table
	if data, err := userfile.Read(path, maxFileBytes); err != nil || toml.Unmarshal(data, &root) != nil {
		return nil
	}
	doubts, settings := twins(root, path+": ")
	if settings == 0 {
		doubts = append(doubts, path+" sets nothing, so only defaults, the environment and flags apply; was it cut short?")
	}
	return doubts
}

func twins(t table, prefix string) (doubts []string, settings int) {
	seen := map[string]string{}
	for _, key := range slices.Sorted(maps.Keys(t)) {
		if first, twice := seen[strings.ToLower(key)]; twice {
			doubts = append(doubts, fmt.Sprintf("%s%.80s is also set as %.80s, and only one of them counts", prefix, key, first))
		}
		seen[strings.ToLower(key)] = key
		if inner, ok := t[key].(table); ok {
			more, n := twins(inner, prefix+key+".")
			doubts, settings = append(doubts, more...), settings+n
		} else {
			settings++
		}
	}
	return doubts, settings
}

// Misspelt names each variable in the environment that is nearly a setting of the
// flat struct T. Others may be a script's own, or made up by Kubernetes.
func Misspelt[T any](environ []string) (doubts []string) {
	const prefix = "FAIRBIND_"
	var known []string
	for field := range reflect.TypeFor[T]().Fields() {
		known = append(known, strings.ToUpper(field.Tag.Get("mapstructure")))
	}
	for _, variable := range environ {
		name, _, _ := strings.Cut(variable, "=")
		if key, ours := strings.CutPrefix(name, prefix); ours && key != "HOME" && !slices.Contains(known, key) {
			if hint := spelling.Suggest(key, known, ""); hint != "" {
				doubts = append(doubts, fmt.Sprintf("%s is not a setting, and is ignored; %s", name, strings.Replace(hint, `"`, `"`+prefix, 1)))
			}
		}
	}
	return doubts
}

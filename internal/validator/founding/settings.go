package founding

import (
	"reflect"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/config"
)

// SettingKeys lists a node's settings, as in "rpc.laddr".
func SettingKeys() []string {
	keys := keysOf(reflect.TypeFor[config.Settings](), "")
	slices.Sort(keys)
	return keys
}

func keysOf(t reflect.Type, prefix string) (keys []string) {
	for field := range t.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("mapstructure"), ",")
		inner := field.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		switch {
		// Every section has a home, and each is the node's.
		case !field.IsExported() || name == "home":
		case inner.Kind() == reflect.Struct && name == "":
			keys = append(keys, keysOf(inner, prefix)...)
		case inner.Kind() == reflect.Struct:
			keys = append(keys, keysOf(inner, prefix+name+".")...)
		case name != "":
			keys = append(keys, prefix+name)
		}
	}
	return keys
}

// UnknownVariables returns the names in an environment that start like a
// setting of some section, and are none.
func UnknownVariables(environment []string) (unknown []string) {
	variable := func(key string) string {
		return "FAIRBIND_" + strings.ToUpper(strings.NewReplacer(".", "_", "-", "_").Replace(key))
	}
	keys := SettingKeys()
	for _, entry := range environment {
		name, _, _ := strings.Cut(entry, "=")
		inSection := slices.ContainsFunc(keys, func(key string) bool {
			section, _, found := strings.Cut(key, ".")
			return found && strings.HasPrefix(name, variable(section)+"_")
		})
		if inSection && !slices.ContainsFunc(keys, func(key string) bool { return variable(key) == name }) {
			unknown = append(unknown, name)
		}
	}
	return unknown
}

package policyfile

import (
	"maps"
	"regexp"
	"slices"
	"strconv"

	"github.com/cedar-policy/cedar-go"

	"github.com/fairbind/fairbind/internal/base/spelling"
)

var unicodeEscape = regexp.MustCompile(`\\u\{([0-9A-Fa-f]+)\}`)

// retyped returns rules and attributes as they look on a screen. It is nil if
// the rules spell a pasted character as an escape, since their author then tells
// such characters apart on purpose.
func retyped(text string, written Rules) *Rules {
	for _, escape := range unicodeEscape.FindAllStringSubmatch(text, -1) {
		r, _ := strconv.ParseInt(escape[1], 16, 32) // Cedar has checked it
		if _, pasted := spelling.Pasted(string(rune(r))); pasted {
			return nil
		}
	}
	policies, err := cedar.NewPolicyListFromBytes("", []byte(spelling.Retyped(text)))
	if err != nil {
		// Two keys of a record have become one.
		return nil
	}
	records := func(written map[string]cedar.Record) map[string]cedar.Record {
		seen := map[string]cedar.Record{}
		for name, record := range written {
			seen[name] = retypedRecord(record)
		}
		return seen
	}
	return &Rules{Policies: policies, Agents: records(written.Agents), Resources: records(written.Resources)}
}

func retypedRecord(record cedar.Record) cedar.Record {
	written, seen := record.Map(), cedar.RecordMap{}
	for _, key := range slices.Sorted(maps.Keys(written)) {
		seen[cedar.String(Normalize(spelling.Retyped(string(key))))] = retypedValue(written[key])
	}
	return cedar.NewRecord(seen)
}

func retypedValue(value cedar.Value) cedar.Value {
	switch v := value.(type) {
	case cedar.String:
		return cedar.String(Normalize(spelling.Retyped(string(v))))
	case cedar.Record:
		return retypedRecord(v)
	case cedar.Set:
		members := v.Slice()
		for i := range members {
			members[i] = retypedValue(members[i])
		}
		return cedar.NewSet(members...)
	}
	return value
}

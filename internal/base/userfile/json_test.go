package userfile

import (
	"strings"
	"testing"
)

func TestCheckJSON(t *testing.T) {
	nested := func(n int) string { return strings.Repeat("[", n) + strings.Repeat("]", n) }
	for _, good := range []string{"1e999", `{"a":{"a":"a"},"b":[{"a":1},{"a":2}]}` + "\n", nested(MaxJSONDepth)} {
		if err := CheckJSON([]byte(good)); err != nil {
			t.Errorf("%s: %v", good, err)
		}
	}
	for bad, want := range map[string]string{
		" \n":                      "line 1: empty input",
		"[1,\n]":                   "remove the comma",
		"{} // note":               "JSON has no comments",
		"```json\n{}":              "Markdown code fence",
		"{}\n{}":                   "line 2: invalid JSON",
		"{\n\"a\": 1,\n}":          "line 3: invalid JSON",
		"{\n\"a\": ":               "line 2: invalid JSON: unexpected end",
		"\"\xff\"":                 "line 1: byte 0xff",
		"[{\"a\":1,\n\"a\":2\n}]":  `line 2: duplicate key "a"`,
		`{"a":1,"\u0061":2}`:       `duplicate key "a"`,
		`{"seed":1,"SEED":2}`:      `differs from "seed" only in case`,
		`{"seed":1,"\u017feed":2}`: `differs from "seed" only in case`,
		nested(MaxJSONDepth + 1):   "limit of 64 levels",
	} {
		wantError(t, CheckJSON([]byte(bad)), want)
	}
}

package ordercase

import (
	"bytes"
	"encoding/json"
	"os"
	"strings"
	"testing"
)

func checkOutput(t *testing.T, name, input, want string) {
	t.Helper()
	result, err := Run([]byte(input))
	if err != nil {
		t.Errorf("%s: %v", name, err)
		return
	}
	got, err := json.Marshal(result)
	if err != nil {
		t.Fatal(err)
	}
	if string(got) != want {
		t.Errorf("%s: got %s, want %s", name, got, want)
	}
}

func TestVectors(t *testing.T) {
	data, err := os.ReadFile("../../../fairmempool/testdata/order-vectors.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	for line := range bytes.Lines(data) {
		var v struct {
			Name       string
			Case, Want json.RawMessage
		}
		if err := json.Unmarshal(line, &v); err != nil {
			t.Fatal(err)
		}
		checkOutput(t, v.Name, string(v.Case), string(v.Want))
		checkOutput(t, v.Name+" (whole line)", string(line), string(v.Want))
	}
}

func TestMalformedReportsAbstain(t *testing.T) {
	// The second report completes the quorum, and would prevail if it voted.
	for _, fields := range []string{
		``,
		`,"arrivals":[2,1]`,
		`,"held":[true,true]`,
		`,"arrivals":null,"held":[true,true]`,
		`,"arrivals":[2,1,0],"held":[true,true]`,
		`,"arrivals":[2,1],"held":[true]`,
	} {
		checkOutput(t, fields, `{"total_power":3,"commands":[{"id":"a"},{"id":"b"}],"reports":[
			{"power":1,"arrivals":[1,2],"held":[false,false]},{"power":2`+fields+`}]}`,
			`{"execute":["a","b"],"batches":[["a"],["b"]]}`)
	}
}

func TestEmptyResultHasNoNull(t *testing.T) {
	checkOutput(t, "no commands", `{"total_power":1}`, `{"execute":[],"batches":[]}`)
}

func TestBadInput(t *testing.T) {
	commands := func(list string) string { return `{"total_power":9,"commands":[` + list + `]}` }
	reports := func(list string) string { return `{"total_power":9,"reports":[` + list + `]}` }
	repeat := func(item string, n int) string { return strings.Repeat(item+",", n-1) + item }
	const most = "9223372036854775807"
	for _, tc := range []struct{ input, want string }{
		{" \n", "the case is empty"},
		{"\xff", "not valid UTF-8"},
		{`{"total_power":`, "ends too soon"},
		{`{total_power:1}`, "invalid JSON at byte 2"},
		{`[]`, "the case: got array, want an object"},
		{`null`, "total_power must be given and positive"},
		{`{"case":null}`, "total_power must be given and positive"},
		{`{"total_power":-1}`, "total_power must be given and positive"},
		{`{"total_power":1.5}`, "total_power: got number 1.5, want a 64-bit integer"},
		{`{"total_power":1,"extra":1}`, `unknown field "extra"`},
		{`{"total_power":1,"case":{"total_power":1}}`, `unknown field "total_power"`},
		{`{"case":{"total_power":1,"extra":1}}`, `unknown field "extra"`},
		{`{"total_power":1} {}`, "trailing data after byte 17"},
		{`{"case":{"total_power":1}}]`, "trailing data"},
		{strings.Repeat(" ", MaxBytes+1), "larger than the limit"},
		{commands(`{"id":"a","keys":[]}`), `unknown field "keys"`},
		{commands(`{"id":""}`), "commands[0]: id is missing or empty"},
		{commands(`{"id":"a"},{"id":"a"}`), `commands[1]: duplicate id "a"`},
		{commands(`{"id":"a","shared":[null]}`), "commands[0]: shared[0] is null"},
		{commands(`{"id":"a","shared":[` + repeat(`"k"`, MaxKeys+1) + `]}`), "keys, the limit is"},
		{commands(repeat(`{}`, MaxCommands+1)), "commands, the limit is"},
		{reports(`{"power":0}`), "reports[0]: power must be given and positive"},
		{reports(`{"power":-1}`), "reports[0]: power must be given and positive"},
		{reports(`{"power":5},{"power":5}`), "reports[1]: the reports hold more than"},
		{`{"total_power":` + most + `,"reports":[` + repeat(`{"power":`+most+`}`, 3) + `]}`, "hold more than"},
		{reports(`{"power":1,"arrivals":[` + most + `0]}`), "want a 64-bit integer"},
		{reports(`{"power":1,"arrivals":[1,null]}`), "reports[0]: arrivals[1] is null"},
		{reports(`{"power":1,"held":[1]}`), "reports.held: got number, want true or false"},
		{reports(repeat(`{}`, MaxReports+1)), "reports, the limit is"},
	} {
		if _, err := Run([]byte(tc.input)); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%.80q: got error %v, want %q", tc.input, err, tc.want)
		}
	}
}

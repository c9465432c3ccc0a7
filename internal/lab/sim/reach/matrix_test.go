package reach

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

const tiny = "from/to,Hill,Bay\nHill,0,30\nBay,40.5,0\n"

func read(t *testing.T, text string) (*Matrix, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "m.csv")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return ReadMatrix(path)
}

func TestAMatrixAsPeopleWriteIt(t *testing.T) {
	want := &Matrix{[]string{"Hill", "Bay"}, [][]time.Duration{{0, 30 * ms}, {40500 * time.Microsecond, 0}}}
	for _, text := range []string{
		tiny,
		"\uFEFF" + strings.ReplaceAll(tiny, "\n", "\r\n"),
		"# by ping\n\n,Hill, \"Bay\",,\n,,,\nbay , 40.5 ms, -\nHILL,,30ms,\n",
		"sep=;\n;Hill;Bay\nHill;0;30\nBay;4,05E+01;0",
		"\tHill\tBay\nHill\t\t30\nBay\t40.500\t\n",
	} {
		if got, err := read(t, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %v, %v", text, got, err)
		}
	}
}

func TestAnAccentHasTwoSpellings(t *testing.T) {
	if m, err := read(t, ",S\u00e3o,Bay\nSa\u0303o,0,30\nBay,40,0"); err != nil || m.Latency[0][1] != 30*ms {
		t.Errorf("got %v, %v", m, err)
	}
}

func TestABadMatrixNamesItsFault(t *testing.T) {
	with := func(old, text string) string { return strings.Replace(tiny, old, text, 1) }
	for want, text := range map[string]string{
		"m.csv: the file has no rows":           "# nothing\n",
		"m.csv:1: the first row names 0":        "Latencies\n" + tiny,
		"names 129 regions":                     strings.Repeat(",r", MaxRegions+1),
		"m.csv:1: column 2 has no":              with("Hill", ""),
		`"hill" has two columns`:                with("Bay", "hill"),
		`m.csv:4: region "Bay" has two rows`:    tiny + "Bay,1,0",
		`and "Cape" is not one`:                 tiny + "Cape,1,0",
		`"Bay" has a column and no row`:         with("Bay,40.5,0", ""),
		`"Hill" has 1 latencies`:                with(",30", ""),
		`"Bay" has 3 latencies`:                 with("40.5", "40,5"),
		`m.csv:3: from "Bay" to "Hill": "" is`:  with("40.5", ""),
		`"-30" is not a number of milliseconds`: with("30", "-30"),
		`"NaN" is not a number`:                 with("30", "NaN"),
		`"1000.5" is over the limit of 1000 ms`: with("30", "1000.5"),
		"could mark thousands":                  with("30", `"1,000"`),
		`m.csv:2: extraneous or missing "`:      with("30", `"30`),
		"limit of 256 KiB":                      strings.Repeat("\n", MaxMatrixBytes+1),
	} {
		if _, err := read(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

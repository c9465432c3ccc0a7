package spelling

import (
	"strings"
	"testing"
	"time"
)

func TestWhole(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "-5": -5, "1_000": 1000, "1e+06": 1e6, "1E6": 1e6, "1.234567e+06": 1234567, "100.0": 100, "100.000000": 100,
		"9.007199254740993e+15": 9007199254740993,
	} {
		if got, ok := Whole(text); !ok || got != want {
			t.Errorf("%s is read as %d, %t", text, got, ok)
		}
	}
	for _, text := range strings.Fields("+1 010 0x10 1.5 1.000 1,000 1e-1 1.25e1 1e19 1e999999999 1/1 1_ 1k 9223372036854775808") {
		if got, ok := Whole(text); ok {
			t.Errorf("%s is read as %d", text, got)
		}
	}
}

func TestDuration(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"1h30m": 90 * time.Minute, "0": 0, "1d": day, "1.5d": 36 * time.Hour, "1d12h": 36 * time.Hour, "2 weeks": 14 * day, "1h 30min": 90 * time.Minute,
		"30\u00a0s": 30 * time.Second, "24H": day, "PT30S": 30 * time.Second, "P1DT5M": day + 5*time.Minute,
	} {
		if got, err := Duration(text); err != nil || got != want {
			t.Errorf("%s is read as %s, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "30", "1M", "1 month", "1y", "P1M", "P", "1d2", "1,5d", "-1d", "99999999w", "15000w15000w"} {
		if got, err := Duration(text); err == nil {
			t.Errorf("%q is read as %s", text, got)
		}
	}
}

func TestPastedText(t *testing.T) {
	if got := Retyped("\u200eon\u2011call\u00a0st\u00adaff\u2019s café\u3164"); got != "on-call staff's café" {
		t.Errorf("got %+q", got)
	}
	if Gist("“Outside  Staff”") != Gist("outside_staff") || Gist("team-a") == Gist("team-b") {
		t.Error("the gist of a text is not its letters")
	}
}

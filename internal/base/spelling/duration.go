package spelling

import (
	"errors"
	"math"
	"regexp"
	"strings"
	"time"
)

// units give Go's unit for each name, and how many of it. A month or a year has
// no one length.
var units = []struct {
	names  *regexp.Regexp
	goUnit string
	times  int64
}{
	{regexp.MustCompile(`^(ms|msecs?|milliseconds?)$`), "ms", 1},
	{regexp.MustCompile(`^(s|secs?|seconds?)$`), "s", 1},
	{regexp.MustCompile(`^(m|mins?|minutes?)$`), "m", 1},
	{regexp.MustCompile(`^(h|hrs?|hours?)$`), "h", 1},
	{regexp.MustCompile(`^(d|days?)$`), "h", 24},
	{regexp.MustCompile(`^(w|weeks?)$`), "h", 7 * 24},
}

var (
	term    = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?)\p{Zs}?([A-Za-z]+)\p{Zs}?`)
	iso8601 = regexp.MustCompile(`^P((?:[0-9]+[WD])*)(?:T((?:[0-9.]+[HMS])+))?$`)

	errDuration = errors.New("write a number and a unit (ms, s, m, h, d or w), as in 30s, 1h30m or 7d")
)

// Duration reads what time.ParseDuration does, and also "1d", "2 weeks",
// "1h 30min" and ISO 8601's "PT30S". A day is 24 hours.
func Duration(text string) (total time.Duration, err error) {
	text = strings.TrimSpace(text)
	if d, err := time.ParseDuration(text); err == nil {
		return d, nil
	}
	if iso := iso8601.FindStringSubmatch(text); iso != nil {
		text = strings.ToLower(iso[1] + iso[2])
	}
	for {
		t := term.FindStringSubmatch(text)
		// A capital M is a month to some programs.
		if t == nil || t[2] == "M" {
			return 0, errDuration
		}
		d, ok := oneTerm(t[1], strings.ToLower(t[2]))
		if !ok || d > math.MaxInt64-total {
			return 0, errDuration
		}
		if total, text = total+d, text[len(t[0]):]; text == "" {
			return total, nil
		}
	}
}

func oneTerm(number, name string) (time.Duration, bool) {
	for _, unit := range units {
		if unit.names.MatchString(name) {
			d, err := time.ParseDuration(number + unit.goUnit)
			return time.Duration(int64(d) * unit.times), err == nil && int64(d) <= math.MaxInt64/unit.times
		}
	}
	return 0, false
}

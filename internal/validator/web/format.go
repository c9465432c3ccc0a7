package web

import (
	"fmt"
	"html/template"
	"math"
	"strings"
	"time"
)

// formats return plain strings, which the templates escape.
var formats = template.FuncMap{
	"words":   func(name string) string { return strings.ReplaceAll(name, "_", " ") },
	"utc":     func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") },
	"ago":     func(t time.Time) string { return ago(time.Since(t)) },
	"seconds": seconds,
	"percent": func(part, whole uint64) string {
		return fmt.Sprintf("%.0f%%", 100*float64(part)/float64(max(whole, 1)))
	},
	// These mark a figure at the levels of the alarms in docs/monitoring.md.
	"mostly": func(part, whole uint64) bool { return 2*part > whole },
	"skewed": func(seconds float64) bool { return math.Abs(seconds) > 0.25 },
}

func ago(d time.Duration) string {
	switch {
	case d < time.Second:
		return "just now"
	case d < time.Minute:
		return fmt.Sprintf("%d s ago", d/time.Second)
	case d < time.Hour:
		return fmt.Sprintf("%d min ago", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h ago", d/time.Hour)
	}
	return fmt.Sprintf("%d days ago", d/(24*time.Hour))
}

// seconds writes a signed time, briefly even if a liar chose it.
func seconds(s float64) string {
	switch size := math.Abs(s); {
	case size == 0:
		return "0 ms"
	case size < 0.001:
		return fmt.Sprintf("%+.0f µs", s*1e6)
	case size < 1:
		return fmt.Sprintf("%+.1f ms", s*1e3)
	case size < 1e6:
		return fmt.Sprintf("%+.1f s", s)
	}
	return fmt.Sprintf("%+.1e s", s)
}

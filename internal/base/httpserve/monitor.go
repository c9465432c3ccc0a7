package httpserve

import (
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// A Monitor answers /healthz and /metrics on a service's own port. Anyone may ask for
// its health. Its metrics tell how busy it is, so they are for this machine alone,
// unless Public is set.
type Monitor struct {
	// Health says in a few words what is well, or why the service cannot work.
	Health  func() (string, error)
	Metrics func() []Metric
	Public  bool
}

// A Metric is a counter if its name ends in _total, and otherwise a gauge.
type Metric struct {
	Name, Help string
	Value      float64
	// With a Label, there is a series for each key of By, and Value is not used.
	// The keys are words of the program, never names from a policy.
	Label string
	By    map[string]uint64
}

// Answer serves a request for either path, and reports whether it was one. A service
// that forwards requests offers it only those that carry no receipt or API key, so that
// the upstream's own /healthz and /metrics stay within reach. Any method will do, as
// some load balancers probe with OPTIONS.
func (m Monitor) Answer(w http.ResponseWriter, r *http.Request) bool {
	if r.URL.Path != "/healthz" && r.URL.Path != "/metrics" {
		return false
	}
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	state, err := m.Health()
	switch {
	case r.URL.Path == "/healthz" && err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	case r.URL.Path == "/healthz":
		_, _ = io.WriteString(w, strings.TrimSuffix("ok: "+state, ": ")+"\n") // the peer may be gone
	case !m.Public && !Local(r):
		http.Error(w, "metrics are served only to this machine, unless the service runs with --public-metrics", http.StatusForbidden)
	default:
		healthy := Metric{Name: "fairbind_healthy", Help: "1 while /healthz answers 200."}
		if err == nil {
			healthy.Value = 1
		}
		var text strings.Builder
		for _, metric := range append([]Metric{healthy}, m.Metrics()...) {
			metric.write(&text)
		}
		w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		_, _ = io.WriteString(w, text.String()) // the peer may be gone
	}
	return true
}

func (m Metric) write(text *strings.Builder) {
	kind := "gauge"
	if strings.HasSuffix(m.Name, "_total") {
		kind = "counter"
	}
	fmt.Fprintf(text, "# HELP %s %s\n# TYPE %s %s\n", m.Name, m.Help, m.Name, kind)
	if m.Label == "" {
		fmt.Fprintf(text, "%s %s\n", m.Name, strconv.FormatFloat(m.Value, 'f', -1, 64))
	}
	for _, key := range slices.Sorted(maps.Keys(m.By)) {
		fmt.Fprintf(text, "%s{%s=%q} %d\n", m.Name, m.Label, key, m.By[key])
	}
}

// Local reports whether a request came straight from this machine, and was addressed to
// it. One that a reverse proxy passed on is not local, if it shows that: nginx speaks
// HTTP/1.0 by default. Nor is one from a web page whose name was pointed at loopback.
func Local(r *http.Request) bool {
	if !r.ProtoAtLeast(1, 1) || slices.ContainsFunc([]string{"Forwarded", "X-Forwarded-For", "X-Real-Ip", "Via"}, func(name string) bool {
		return r.Header.Get(name) != ""
	}) {
		return false
	}
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = strings.Trim(r.Host, "[]")
	}
	// What does not parse gives the zero address.
	to, _ := netip.ParseAddr(host)
	from, _ := netip.ParseAddrPort(r.RemoteAddr)
	return from.Addr().IsLoopback() && (to.IsLoopback() || to.IsUnspecified() || strings.EqualFold(host, "localhost"))
}

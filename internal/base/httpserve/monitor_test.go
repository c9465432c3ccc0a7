package httpserve

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestMonitorShowsHealthToAllAndMetricsToThisMachine(t *testing.T) {
	var fault error
	m := Monitor{Health: func() (string, error) { return "epoch 2", fault }, Metrics: func() []Metric {
		return []Metric{{Name: "calls_total", Help: "Calls.", Label: "outcome", By: map[string]uint64{"b": 2, "a": 1}}, {Name: "open", Help: "Open.", Value: 12e6}}
	}}
	want := func(url, from, header string, status int, text string) {
		t.Helper()
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
		if r.RemoteAddr = from; header != "" {
			r.Header.Set(header, "192.0.2.1")
		}
		if !m.Answer(w, r) || w.Code != status || !strings.Contains(w.Body.String(), text) {
			t.Errorf("%s from %s: %d %q, want %d %q", url, from, w.Code, w.Body, status, text)
		}
	}
	const here, far = "127.0.0.1:5", "192.0.2.1:5"
	want("http://example.com/healthz", far, "", 200, "ok: epoch 2\n")
	want("http://localhost:1/metrics", here, "", 200, "fairbind_healthy 1\n# HELP calls_total Calls.\n# TYPE calls_total counter\n"+
		"calls_total{outcome=\"a\"} 1\ncalls_total{outcome=\"b\"} 2\n# HELP open Open.\n# TYPE open gauge\nopen 12000000\n")
	want("http://[::1]/metrics", "[::1]:5", "", 200, "open")
	want("http://127.0.0.1/metrics", far, "", 403, "--public-metrics")
	want("http://example.com/metrics", here, "", 403, "--public-metrics")
	want("http://127.0.0.1/metrics", here, "X-Forwarded-For", 403, "--public-metrics")
	m.Public, fault = true, errors.New("no chain")
	want("http://example.com/metrics", far, "", 200, "fairbind_healthy 0\n")
	want("http://example.com/healthz", far, "", 503, "no chain")
	if m.Answer(httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics/x", nil)) {
		t.Error("another path is answered")
	}
}

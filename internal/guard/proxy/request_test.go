package proxy

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/guard/tabs"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

const apiKey = "fb-SECRET"

func request(t *testing.T, url string, headers ...string) *http.Request {
	r := httptest.NewRequestWithContext(t.Context(), http.MethodPost, url, nil)
	r.RemoteAddr = "127.0.0.1:5"
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Add(pair[0], pair[1])
	}
	return r
}

func TestOnlyLoopbackIsListenedOn(t *testing.T) {
	for address, ok := range map[string]bool{
		"127.0.0.1:0": true, "[::1]:80": true, "localhost:8900": true,
		":8900": false, "0.0.0.0:1": false, "[::]:1": false, "192.0.2.1:1": false, "localhost.example:1": false, "127.0.0.1": false, "": false,
	} {
		if err := CheckAddress(address); (err == nil) != ok {
			t.Errorf("%q: %v", address, err)
		}
	}
}

func TestWebPagesAreToldFromPrograms(t *testing.T) {
	const here = "http://127.0.0.1:8900/v1"
	far := request(t, here)
	far.RemoteAddr = "192.0.2.1:5"
	for name, c := range map[string]struct {
		r  *http.Request
		ok bool
	}{
		"Node's fetch":    {request(t, here, "Sec-Fetch-Mode", "cors"), true},
		"a typed address": {request(t, "http://LocalHost/healthz", "Sec-Fetch-Site", "none"), true},
		"IPv6":            {request(t, "http://[::1]/v1"), true},
		"a page's fetch":  {request(t, here, "Origin", "https://example.com"), false},
		"a local page":    {request(t, here, "Origin", "http://127.0.0.1:8900"), false},
		"a sandbox":       {request(t, here, "Origin", "null"), false},
		"an image":        {request(t, here, "Sec-Fetch-Site", "cross-site"), false},
		"a preflight":     {request(t, here, "Access-Control-Request-Method", "POST"), false},
		"a rebound name":  {request(t, "http://127.0.0.1.example:8900/v1"), false},
		"another machine": {far, false},
	} {
		if err := checkLocal(c.r); (err == nil) != c.ok {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestEachSDKsKeyIsFoundAndLeftBehind(t *testing.T) {
	p := &Proxy{}
	for _, c := range []struct {
		r   *http.Request
		api *llmapi.API
	}{
		{request(t, "/x?a=1", "Authorization", "bearer  "+apiKey), llmapi.OpenAI},
		{request(t, "/x?a=1", "Api-Key", apiKey, "X-Echo", "my "+apiKey, "Cookie", "a=b"), llmapi.OpenAI},
		{request(t, "/x?a=1", "X-Api-Key", apiKey, "X-Stainless-Os", "Linux", "Idempotency-Key", "1"), llmapi.Anthropic},
		{request(t, "/x?a=1", "X-Api-Key", "sk-vendor", "Authorization", "Bearer "+apiKey), llmapi.Anthropic},
		{request(t, "/x?a=1", "X-Goog-Api-Key", apiKey, "Connection", "Upgrade, HTTP2-Settings", "Upgrade", "h2c", "HTTP2-Settings", "x"), llmapi.Gemini},
		{request(t, "/x?key="+apiKey+"&a=1", "Fairbind-Fact", "x"), llmapi.Gemini},
	} {
		c.r.Header.Set("Accept", "*/*")
		target, err := p.target(c.r, apiKey)
		if h := outgoing(c.r.Header, apiKey); err != nil || target != "/x?a=1" || !reflect.DeepEqual(h, http.Header{"Accept": {"*/*"}}) {
			t.Errorf("%v goes on as %q, %v (%v)", c.r.Header, target, h, err)
		}
		if keys := offeredKeys(c.r); !slices.Equal(keys, []string{apiKey}) || dialect(c.r) != c.api {
			t.Errorf("%v has the keys %q, and speaks %s", c.r.Header, keys, dialect(c.r).Name)
		}
	}
}

func TestTargets(t *testing.T) {
	p := &Proxy{opts: Options{API: llmapi.Anthropic}}
	for url, want := range map[string]string{
		"/v1/v1/messages": "/v1/messages", "/v1/v1beta/models": "/v1beta/models", "/v1/models/a%2Fb?key=x": "/v1/models/a%2Fb?key=x",
		"/v1/" + apiKey: "", "/v1?token=fb%2DSECRET": "", "/" + strings.Repeat("a", 8<<10): "",
	} {
		if got, err := p.target(request(t, url), apiKey); got != want || (err == nil) == (want == "") {
			t.Errorf("%.40s goes on as %q (%v)", url, got, err)
		}
	}
	if _, err := p.target(request(t, "/v1/realtime", "Upgrade", "websocket"), apiKey); err == nil {
		t.Error("a WebSocket goes on")
	}
}

func TestAnAgentsBodiesAreBoundedTogether(t *testing.T) {
	a := new(agent)
	a.heldBytes.Store(maxHeldBytes - 8)
	for i, want := range []bool{true, false} {
		_, refusal := a.holdBody(httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader("hello")))
		if (refusal == nil) != want || a.heldBytes.Load() != maxHeldBytes-3 {
			t.Errorf("body %d gets %+v, and leaves %d bytes held", i, refusal, a.heldBytes.Load())
		}
	}
}

func TestBodiesAreBounded(t *testing.T) {
	for _, length := range []int64{-1, maxBodyBytes + 1} {
		r := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader(strings.Repeat("a", maxBodyBytes+1)))
		r.ContentLength = length
		if _, refusal := readBody(r); refusal == nil || refusal.Status != http.StatusRequestEntityTooLarge {
			t.Errorf("with the length %d: %+v", length, refusal)
		}
	}
}

func TestOnlyWhatIsSafeAndUsefulIsRetried(t *testing.T) {
	const resets = "2030-01-01T00:00:00Z"
	for kind, want := range map[tabs.Kind]int{tabs.Spent: 402, tabs.TiedUp: 429, tabs.Denied: 403, tabs.Refused: 400, tabs.NotReady: 503, tabs.Unknown: 424} {
		w := httptest.NewRecorder()
		x := exchange{Proxy: &Proxy{counts: newCounts(), opts: Options{Log: slog.New(slog.DiscardHandler)}}, w: w, r: request(t, "/")}
		x.refuse(explain(&tabs.Error{Kind: kind, Full: &client.Full{Resets: resets}, Err: errors.New("at http://me:password@host")}))
		h, retry := w.Header(), kind == tabs.TiedUp || kind == tabs.NotReady
		if w.Code != want || (h.Get("X-Should-Retry") == "true") != retry || (h.Get("Retry-After") != "") != retry ||
			retried(&http.Response{StatusCode: w.Code}) != retry || !strings.Contains(w.Body.String(), resets) || strings.Contains(w.Body.String(), "password") {
			t.Errorf("%s: %d %v %s", kind, w.Code, h, w.Body)
		}
	}
}

package gateway

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestAnAnswerBeforeTheWholeBodyIsKept(t *testing.T) {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		// With the body unread, closing resets the connection.
		_, _ = io.WriteString(conn, "HTTP/1.1 413 Too Large\r\nContent-Length: 4\r\n\r\nlong") // the gateway reports a loss
		_ = conn.Close()
	}))
	defer api.Close()
	opts := validOptions()
	opts.Upstream, opts.Log = api.URL, slog.New(slog.DiscardHandler)
	u, err := newUpstream(opts)
	if err != nil {
		t.Fatal(err)
	}
	body := make([]byte, 4<<20)
	attempt := func(share bool) (string, error) {
		out, err := u.request(t.Context(), httptest.NewRequest(http.MethodPost, "/", nil), "key", "", body)
		if err != nil {
			return "", err
		}
		res, _, err := u.send(out, share)
		if err != nil {
			return "", err
		}
		defer res.Body.Close()
		text, err := io.ReadAll(res.Body)
		return res.Status + " " + string(text), err
	}
	for i := range 200 {
		if got, err := attempt(i%2 == 0); err != nil || got != "413 Too Large long" {
			t.Fatalf("attempt %d gives %q, %v", i, got, err)
		}
	}
}

func TestCredentialsAsPeoplePasteThem(t *testing.T) {
	const want = "Bearer sk-abc="
	for _, text := range []string{
		want + "\n", `"` + want + `"`, "authorization: " + want, "'Authorization: " + want + "'", `Authorization: "` + want + `"`, "Bearer\u00a0sk\u2011abc=\u200b",
	} {
		if got, err := cleanCredential("Authorization", text); got != want || err != nil || doubtCredential("Authorization", got) != "" {
			t.Errorf("%q is read as %q, %v", text, got, err)
		}
	}
	for text, doubt := range map[string]string{
		"sk-abc": "one word", "export API_KEY=sk-abc": "NAME=VALUE", "Bearer": "lacks its token", "Bearer ${TOKEN}": "placeholder", "Bearer <your key>": "placeholder",
	} {
		if got := doubtCredential("Authorization", text); !strings.Contains(got, doubt) {
			t.Errorf("%q gives %q, want %q", text, got, doubt)
		}
	}
	if got := doubtCredential("X-Api-Key", "QUJD=="); got != "" {
		t.Errorf("a bare key gives %q", got)
	}
}

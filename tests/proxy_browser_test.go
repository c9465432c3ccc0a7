//go:build browser

package tests

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

// spendingPage knows the key. A browser asks first only about the request with headers.
const spendingPage = `<!doctype html><script>
const url = %q, key = %q, body = %q;
navigator.sendBeacon(url + "?key=" + key, body);
Promise.allSettled([
  fetch(url, {method: "POST", body, headers: {"x-goog-api-key": key, "content-type": "application/json"}}),
  fetch(url + "?key=" + key, {method: "POST", body, mode: "no-cors", referrerPolicy: "no-referrer"}),
]).then(() => { document.title = "done" });
</script>`

func TestBrowserPageCannotSpendThroughTheProxy(t *testing.T) {
	p := newProxied(t, "gemini")
	const body = `{"contents":[{"parts":[{"text":"hello"}]}],"generationConfig":{"maxOutputTokens":50}}`
	url, key := p.running.url+"/v1beta/models/gemini-mock:generateContent", p.agents["alice"].APIKey
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, spendingPage, url, key, body) // the browser may have gone
	}))
	defer site.Close()
	b := openTab(t)
	b.follow(chromedp.Navigate(site.URL))
	eventually(t, "the proxy has refused all three", func() bool {
		return evaluate[string](b, "document.title") == "done" && strings.Contains(p.send(t, http.MethodGet, p.running.url+"/metrics", "").body, `{outcome="not_local"} 3`)
	})
	if got := p.send(t, http.MethodPost, url+"?key="+key, body); got.status != http.StatusOK || p.api.Calls() != 1 {
		t.Errorf("the same from a program gets %+v, and the API counts %d calls", got, p.api.Calls())
	}
}

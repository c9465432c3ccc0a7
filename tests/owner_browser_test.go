//go:build browser

package tests

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
)

const markupAgent = "<i>eve</i>"

const pagePolicy = `policy: acme
agents: [coder, reviewer, support, "` + markupAgent + `"]
resources:
  team: {capacity: $5, per: day}
  engineering: {capacity: $3, per: day, within: team, allow: [{agents: [coder], action: POST /v1/chat/*}]}
  reviews: {capacity: $0.50, per: day, within: engineering, allow: [{agents: [reviewer], action: POST /v1/chat/*}]}
  support: {capacity: $20, per: month, within: team, allow: [{agents: [support, "` + markupAgent + `"], action: POST /v1/chat/*}]}
  deploy: {allow: [{agents: [coder], action: POST /deploy}]}
`

func TestBrowserShowsTheOwnerTheBudgets(t *testing.T) {
	home := t.TempDir()
	file := filepath.Join(home, "team.yaml")
	// It is about noon there, so no day ends during the test.
	check(t, os.WriteFile(file, fmt.Appendf([]byte(pagePolicy), "utc_offset: '%+d'\n", 12-time.Now().UTC().Hour()), 0o600))
	p, err := launch(command(context.Background(), home, "up", file, "--base-port", "0", "--json"))
	check(t, err)
	check(t, p.awaitReady())
	t.Cleanup(func() { check(t, p.stop()) })
	up := decode[struct {
		Page   string
		Agents map[string]struct {
			BaseURL string `json:"base_url"`
			APIKey  string `json:"api_key"`
		}
	}](t, regexp.MustCompile(`(?m)^{"status".*`).FindString(p.printed()))
	call := func(agent, path string, tokens, want int) {
		t.Helper()
		body := fmt.Sprintf(`{"model":"m","max_tokens":%d,"messages":[{"role":"user","content":"mock:output=%[1]d"}]}`, tokens)
		req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, up.Agents[agent].BaseURL+path, strings.NewReader(body))
		check(t, err)
		req.Header.Set("Authorization", "Bearer "+up.Agents[agent].APIKey)
		res, err := web.Do(req)
		check(t, err)
		if check(t, res.Body.Close()); res.StatusCode != want {
			t.Fatalf("%s gets %s, want %d", agent, res.Status, want)
		}
	}
	for agent, tokens := range map[string]int{"coder": 140_000, "reviewer": 45_000, "support": 90_000, markupAgent: 20_000} {
		call(agent, "/chat/completions", tokens, http.StatusOK)
	}
	call("reviewer", "/chat/completions", 45_000, http.StatusPaymentRequired)
	call(markupAgent, "/embeddings", 1, http.StatusForbidden)

	b := openTab(t)
	_, err = chromedp.Call(b.ctx, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	check(t, err)
	eventually(t, "every call is charged", func() bool {
		b.follow(chromedp.Navigate(up.Page))
		return !evaluate[bool](b, `document.body.textContent.includes("not charged yet")`)
	})
	b.shows(".notice", "stand-in")
	b.shows(".tree .total", "of $5.00 per day")
	b.shows(".tree .rest", "resets in")
	b.shows(".inner .inner h2", "reviews 90% used")
	b.shows(".tree > .shares", markupAgent)
	b.shows("#refusals tbody tr", "denied POST /v1/embeddings")
	b.shows("#refusals tbody tr + tr", "no room reviews")
	b.shows("#one-shots", "free")
	const filled = `(bar => (bar.lastElementChild.getBoundingClientRect().right - bar.getBoundingClientRect().x) / bar.clientWidth)(document.querySelector(".bar")).toFixed(2)`
	if got := evaluate[string](b, filled); got != "0.59" {
		t.Errorf("$2.95 of $5 fills %s of the bar", got)
	}
	if evaluate[bool](b, `document.querySelector("i") != null || document.querySelectorAll(".chart rect").length < 8`) {
		t.Error("a name has become markup, or a chart lacks an agent")
	}
	b.looksRight("owner")
	requests, complaints := b.heard()
	if len(complaints) > 0 || slices.ContainsFunc(requests, func(url string) bool { return !strings.HasPrefix(url, up.Page) }) {
		t.Errorf("the page asked for %q, and the console has %q", requests, complaints)
	}

	// Having seen the page gives the browser nothing that opens it without the link.
	origin, _, _ := strings.Cut(up.Page, "/owner/")
	b.follow(chromedp.Navigate(origin + "/owner/"))
	b.shows("body", "this is not the link")
}

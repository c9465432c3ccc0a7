//go:build browser

package tests

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	cdplog "github.com/chromedp/cdproto/log"
	cdpnetwork "github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
)

var screenshots = flag.String("screenshots", "", "a `folder` for pictures of the page; docs/web.png is its race-light.png")

// A tab is a headless Chromium, with all that its pages have asked for and
// complained of.
type tab struct {
	t   *testing.T
	ctx context.Context

	mu                   sync.Mutex
	requests, complaints []string
}

func openTab(t *testing.T) *tab {
	t.Helper()
	path, err := exec.LookPath("chromium")
	check(t, err)
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("hide-scrollbars", true),
		// The page is on 127.0.0.1, so the browser has no name to look up.
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	b := &tab{t: t}
	b.ctx, cancel = chromedp.NewContext(ctx, chromedp.WithListener(b.note))
	t.Cleanup(cancel)
	return b
}

func (b *tab) note(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *cdpnetwork.EventRequestWillBeSent:
		b.requests = append(b.requests, e.Request.URL)
	case *cdplog.EventEntryAdded:
		if e.Entry.Level == cdplog.EntryLevelError || e.Entry.Level == cdplog.EntryLevelWarning {
			b.complaints = append(b.complaints, e.Entry.Text)
		}
	case *runtime.EventExceptionThrown:
		b.complaints = append(b.complaints, e.ExceptionDetails.Text)
	}
}

func (b *tab) heard() (requests, complaints []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.requests), slices.Clone(b.complaints)
}

// follow takes steps that lead to another page, and waits for it.
func (b *tab) follow(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	_, err := chromedp.RunResponse(b.ctx, steps...)
	check(b.t, err)
}

func (b *tab) search(text string) {
	b.t.Helper()
	check(b.t, chromedp.Do(b.ctx, chromedp.SendKeys(chromedp.CSS("input"), text)))
	b.follow(chromedp.Click(chromedp.CSS("button")))
}

func evaluate[T bool | string](b *tab, expression string) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression))
	check(b.t, err)
	return value
}

func (b *tab) shows(selector, want string) {
	b.t.Helper()
	if got := evaluate[string](b, fmt.Sprintf("document.querySelector(%q).textContent", selector)); !strings.Contains(got, want) {
		b.t.Errorf("%s shows %q, want %q", selector, got, want)
	}
}

// looksRight tries the page in both colour schemes, and on a phone.
func (b *tab) looksRight(name string) {
	b.t.Helper()
	backgrounds := map[string]bool{}
	for _, view := range []struct {
		name, scheme string
		width        int64
	}{{"phone", "light", 360}, {"dark", "dark", 1100}, {"light", "light", 1100}} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: view.scheme}},
		})
		check(b.t, err)
		check(b.t, chromedp.Do(b.ctx, chromedp.EmulateViewport(view.width, 600)))
		if evaluate[bool](b, "document.documentElement.scrollWidth > document.documentElement.clientWidth") {
			b.t.Errorf("the %s is wider than %d pixels", name, view.width)
		}
		backgrounds[evaluate[string](b, "getComputedStyle(document.body).backgroundColor")] = true
		if *screenshots != "" {
			picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			check(b.t, err)
			check(b.t, os.WriteFile(filepath.Join(*screenshots, name+"-"+view.name+".png"), picture, 0o644))
		}
	}
	if len(backgrounds) != 2 {
		b.t.Errorf("the %s has the backgrounds %v, want a light and a dark one", name, backgrounds)
	}
}

func TestBrowserFindsARace(t *testing.T) {
	s := newStage(t, "testnet-races")
	race := s.race()
	// A block need not carry the liar's report.
	for before := 0.0; ; race = s.race() {
		now := s.figure(lyingNode, "disagreements_total")
		if now > before && s.units >= 3 {
			break
		}
		before = now
	}
	origin, b := s.Page(honestNode)+"/", openTab(t)
	_, err := chromedp.Call(b.ctx, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	check(t, err)

	b.follow(chromedp.Navigate(origin))
	b.shows("#validators tbody tr:last-child .warn", "100%")
	b.looksRight("overview")
	b.follow(chromedp.Click(chromedp.CSS("#races tbody th a")))
	b.shows(".verdict", fmt.Sprintf("%X", race[0].ID))
	b.shows("h1", "A won a race of 3")

	b.follow(chromedp.Click(chromedp.CSS(".brand")))
	b.search(fmt.Sprintf("%x", race[1].ID))
	b.shows("#reason", "A took it first")
	b.shows(".dissents", "node3")
	const leftToRight = `[...document.querySelectorAll("%s svg g")].sort((a, b) => a.getBoundingClientRect().x - b.getBoundingClientRect().x).map(g => g.classList[0]).join("")`
	if order := evaluate[string](b, fmt.Sprintf(leftToRight, ".dissents")); order != "CBA" {
		t.Errorf("the liar's arrivals are drawn as %q", order)
	}
	b.looksRight("race")

	if _, complaints := b.heard(); len(complaints) > 0 {
		t.Errorf("the console has %q", complaints)
	}
	// The browser logs a status of 400, which shows that the console is heard.
	b.follow(chromedp.Click(chromedp.CSS(".brand")))
	b.search(markupSearch)
	b.shows(".message", markupSearch)
	eventually(t, "the console has the bad request", func() bool {
		_, complaints := b.heard()
		return len(complaints) == 1 && strings.Contains(complaints[0], "400")
	})

	requests, _ := b.heard()
	if !slices.Contains(requests, origin+"style.css") || slices.ContainsFunc(requests, func(url string) bool { return !strings.HasPrefix(url, origin) }) {
		t.Errorf("the page at %s asked for %q", origin, requests)
	}
}

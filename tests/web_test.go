package tests

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/html"

	"github.com/fairbind/fairbind/authz"
)

// Each of these would add an element, if a page took it for markup.
const (
	markupChain  = `</title><u>chain</u>`
	markupName   = `"'><u>name</u>&amp;\`
	markupSearch = `"'><u>search</u>`
)

// textOf parses a page, and fails if markup from outside got into it.
func textOf(t *testing.T, address string, code int) string {
	t.Helper()
	v := visitURL(address)
	if v.code != code || !strings.HasPrefix(v.header.Get("Content-Security-Policy"), "default-src 'none';") {
		t.Fatalf("%s: want %d with a strict policy, got %d %v\n%s", address, code, v.code, v.header, v.body)
	}
	root, err := html.Parse(strings.NewReader(v.body))
	check(t, err)
	var text strings.Builder
	for n := range root.Descendants() {
		if n.Type == html.TextNode {
			text.WriteString(n.Data)
		} else if n.Data == "u" || n.Data == "script" {
			t.Errorf("%s has a <%s>", address, n.Data)
		}
	}
	return text.String()
}

func pageShowsTextAsText(t *testing.T, s *stage, race []*authz.Command) {
	for _, c := range []struct {
		search string
		code   int
		texts  []string
	}{
		{"", http.StatusOK, []string{"launch-control", fmt.Sprintf("3 rivals, led by %.6X", race[0].ID), "100% of"}},
		{fmt.Sprintf("%x", race[2].ID), http.StatusOK, []string{"A won a race of 3", "A took it first", markupName + " " + s.Genesis.Doc.Validators[0].Address.String()[:8]}},
		{markupSearch, http.StatusBadRequest, []string{markupSearch}},
	} {
		text := textOf(t, s.Page(honestNode)+"/?tx="+url.QueryEscape(c.search), c.code)
		for _, want := range append(c.texts, markupChain, markupName) {
			if !strings.Contains(text, want) {
				t.Errorf("searching for %q: no %q in\n%s", c.search, want, text)
			}
		}
		if slices.ContainsFunc(append([]string{unit, "xylophone"}, stageAgents...), func(name string) bool { return strings.Contains(text, name) }) {
			t.Errorf("a hidden name is in\n%s", text)
		}
	}
}

func TestTestnetPrintsItsPage(t *testing.T) {
	n := sharedNetwork(t)
	_, rest, _ := strings.Cut(n.printed(), "web page at ")
	address, _, _ := strings.Cut(rest, "\n")
	if text := textOf(t, address, http.StatusOK); !strings.Contains(text, n.config.ChainID) || !strings.Contains(text, "node3") {
		t.Error(text)
	}
}

package authority

import (
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

func (s *server) get(t *testing.T, path string, status int, texts ...string) string {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, s.url+path, nil)
	check(t, err)
	res, err := http.DefaultClient.Do(req)
	check(t, err)
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if check(t, err); res.StatusCode != status {
		t.Fatalf("%s has status %d, want %d: %s", path, res.StatusCode, status, body)
	}
	for _, text := range texts {
		if !strings.Contains(string(body), text) {
			t.Errorf("%s lacks %q:\n%s", path, text, body)
		}
	}
	return string(body)
}

func TestOnlyTheOwnersLinkShowsHiddenNames(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	s := w.start(t, w.path)
	r := s.request(t, "alice", "tokens")
	r.Amount, r.Use = 60, true
	_, err := chain.Reserve(t.Context(), r)
	check(t, err)
	do(t, client.Reserve, s.request(t, "bob", "held"), authz.Reserved)
	for _, ask := range []struct {
		agent, resource, action string
		amount                  uint64
	}{{"bob", "vault", "", 0}, {"bob", "<i>", "", 0}, {"mallory", "graffiti", "", 0}, {"bob", "tokens", "", 101}, {"alice", "tokens", "POST /chat", 102}} {
		// The page says how these end.
		_, _ = chain.FetchGrant(t.Context(), keyOf(ask.agent), client.GrantRequest{Authority: s.url, Policy: s.name, Resource: ask.resource, Action: ask.action, Amount: ask.amount})
	}
	save(t, w.path, w.text+"vault: 1\n")
	s.look(t)

	link := s.Page.Path()
	page := s.get(t, link, http.StatusOK, `width="60.000%"`, "40 left", "reserved", "vault", "&lt;i&gt;", "unknown keys", "asked for 101", "edit is broken")
	if strings.Contains(page, "graffiti") || strings.Contains(page, "asked for 102") {
		t.Errorf("the page has a stranger's words, or a look ahead:\n%s", page)
	}
	s.get(t, strings.TrimSuffix(link, "/"), http.StatusOK, "40 left")
	open := s.get(t, "/metrics", http.StatusOK, `{answer="denied"} 3`, `{answer="no_room"} 2`, "edit_broken 1", "fairbind_authority_epoch 1") +
		s.get(t, "/healthz", http.StatusOK, "ok: epoch 1\n") + s.get(t, "/", http.StatusNotFound)
	for _, path := range []string{"/owner/", "/owner/page.css", link[:len(link)-2] + "/", w.start(t, saved(t, w.text)).Page.Path()} {
		open += s.get(t, path, http.StatusForbidden)
	}
	if hidden := regexp.MustCompile(`alice|bob|tokens|vault|` + link).FindString(open); hidden != "" {
		t.Errorf("anyone can read %q in\n%s", hidden, open)
	}

	// A file that comes back as it was is no longer broken.
	for _, lose := range []bool{false, true} {
		if lose {
			check(t, os.Remove(w.path))
			s.look(t)
			s.get(t, "/metrics", http.StatusOK, "edit_broken 1")
		}
		save(t, w.path, w.text)
		s.look(t)
		s.get(t, "/metrics", http.StatusOK, "edit_broken 0")
	}
}

func saved(t *testing.T, text string) string {
	path := t.TempDir() + "/copy.yaml"
	save(t, path, text)
	return path
}

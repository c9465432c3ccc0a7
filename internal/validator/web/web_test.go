package web

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/validator/metrics"
)

// shown is a chain with a page, and stands in for its block store.
type shown struct {
	*abcitest.Net
	t       *testing.T
	policy  *abcitest.Policy
	handler http.Handler
	// Blocks below base are pruned, and each is said to have size bytes.
	base int64
	size int
	// loading is called for each block that is loaded.
	loading func()
}

func show(t *testing.T) *shown {
	s := &shown{Net: abcitest.New(t, abcitest.Options{}), t: t, loading: func() {}}
	s.policy = abcitest.NewPolicy("ops", slices.Concat(abcitest.OneShot("r", "alice", "bob"), abcitest.OneShot("s", "carol"))...)
	s.handler = New(Options{
		Chain: Chain{Blocks: s, Validators: s.validators, Query: s.Nodes[0].App.Query},
		Snapshot: func() metrics.Snapshot {
			return metrics.Snapshot{Health: metrics.Health{Status: "ok", Height: s.Height() - 1}}
		},
	})
	s.wants("/", http.StatusOK, "none yet", "No command has been decided")
	s.Run(s.policy.Publish())
	return s
}

func (s *shown) LoadBlockMeta(height int64) *cmttypes.BlockMeta {
	if height < s.base {
		return nil
	}
	return &cmttypes.BlockMeta{Header: cmttypes.Header{Height: height}, NumTxs: len(s.Chain[height-1].Txs), BlockSize: s.size}
}

func (s *shown) LoadBlock(height int64) *cmttypes.Block {
	s.loading()
	return s.Chain[height-1].Engine()
}

func (s *shown) validators(height int64) (*cmttypes.ValidatorSet, error) {
	set := new(cmttypes.ValidatorSet)
	for _, v := range s.Validators(height) {
		set.Validators = append(set.Validators, &cmttypes.Validator{Address: v.Address, VotingPower: v.Power})
	}
	return set, nil
}

func (s *shown) request(method, path string) *httptest.ResponseRecorder {
	res := httptest.NewRecorder()
	s.handler.ServeHTTP(res, httptest.NewRequestWithContext(s.t.Context(), method, path, nil))
	return res
}

func (s *shown) wants(path string, status int, texts ...string) string {
	s.t.Helper()
	res := s.request(http.MethodGet, path)
	body := res.Body.String()
	if res.Code != status || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(body, text) }) {
		s.t.Errorf("%.80s: want %d with %q, got %d\n%s", path, status, texts, res.Code, body)
	}
	return body
}

func link(c *authz.Command) string { return fmt.Sprintf("/?tx=%X", c.ID) }

func (s *shown) race() (winner, loser *authz.Command) {
	winner, loser = s.policy.Reserve("alice", "r"), s.policy.Reserve("bob", "r")
	s.Send(winner, s.Nodes[:3]...)
	s.Send(loser)
	s.Send(winner, s.Nodes[3])
	s.Settle()
	return winner, loser
}

func TestEveryAnswerToASearch(t *testing.T) {
	s := show(t)
	winner, loser := s.race()
	body := s.wants(link(loser), http.StatusOK, "won a race of 2", "A took it first", "30 of 40 voting power")
	if strings.Count(body, "Order of arrival: A B") != 3 || strings.Count(body, "Order of arrival: B A") != 1 || strings.Count(body, "lane dissents") != 1 {
		t.Error(body)
	}
	s.wants(fmt.Sprintf("/?tx=+0x%x+", winner.ID), http.StatusOK, "won a race of 2")

	alone := s.policy.Reserve("carol", "s")
	s.wants(link(alone), http.StatusNotFound, "No such command")
	s.Send(alone)
	s.wants(link(alone), http.StatusOK, "Not decided yet")
	s.Settle()
	s.wants(link(alone), http.StatusOK, "No race", "It had no rival.")

	if body := s.wants("/?tx=%ff"+strings.Repeat("z", 8000), http.StatusBadRequest, "64 hex digits"); len(body) > 4000 || strings.Contains(body, "\xff") {
		t.Error("the search came back whole")
	}
	s.size = maxBytes / 2
	s.wants(link(loser), http.StatusUnprocessableEntity, "fairbind explain")
	s.size, s.base = 0, s.Height()-1
	s.wants(link(loser), http.StatusGone, "no longer keeps")
	s.wants("/", http.StatusOK, "No command has been decided")
	s.wants("/assets/", http.StatusNotFound)
	if res := s.request(http.MethodPost, "/"); res.Code != http.StatusMethodNotAllowed {
		t.Errorf("POST gave %d", res.Code)
	}
}

func TestABudgetHasNoOneWinner(t *testing.T) {
	s := show(t)
	budget := abcitest.NewPolicy("spend", abcitest.Permission{Agent: "alice", Resource: "b", Ceiling: 2})
	s.Run(budget.Publish())
	var last *authz.Command
	for range 12 {
		last = budget.Take("alice", "b", 1, false)
		s.Send(last)
	}
	s.Settle()
	s.wants(link(last), http.StatusOK, "A race of 12: 1 of the 8 shown succeeded", "And 4 more rivals")
	s.wants("/", http.StatusOK, "12 rivals", "and 8 more")
}

func TestTheOverviewReadsEachBlockOnce(t *testing.T) {
	s := show(t)
	loads := 0
	s.loading = func() { loads++ }
	s.wants("/", http.StatusOK, "No recent command had a rival", ">published<")
	winner, _ := s.race()
	for range 2 {
		s.wants("/", http.StatusOK, fmt.Sprintf(`href="?tx=%X">2 rivals`, winner.ID), ">published<", ">reserved<", ">conflict<")
	}
	if loads != 2 {
		t.Errorf("%d loads of the 2 blocks with commands", loads)
	}
}

func TestRequestsBeyondTheQueueAreTurnedAway(t *testing.T) {
	s := show(t)
	release, codes := make(chan struct{}), make(chan int)
	s.loading = func() { <-release }
	for range maxRequests + 1 {
		go func() { codes <- s.request(http.MethodGet, "/").Code }()
	}
	if code := <-codes; code != http.StatusServiceUnavailable {
		t.Errorf("the request too many got %d", code)
	}
	s.wants("/style.css", http.StatusOK, "color-scheme")
	close(release)
	for range maxRequests {
		if code := <-codes; code != http.StatusOK {
			t.Errorf("a queued request got %d", code)
		}
	}
}

func TestWhatMakesARace(t *testing.T) {
	reserve := func(height int64, resource string) entry {
		return entry{Kind: "reserve", Height: height, exclusive: []string{resource}, shared: []string{"policy"}}
	}
	use := func(height int64) entry { return entry{Kind: "use", Height: height, exclusive: []string{"r"}} }
	update := entry{Kind: "publish", Height: 10, exclusive: []string{"policy"}}
	for name, c := range map[string]struct {
		oldestFirst []entry
		sizes       []int
	}{
		"two resources":          {[]entry{reserve(1, "r"), reserve(1, "s")}, nil},
		"far apart":              {[]entry{reserve(1, "r"), reserve(5, "r")}, nil},
		"a use follows":          {[]entry{reserve(1, "r"), use(3)}, nil},
		"two uses":               {[]entry{reserve(1, "r"), use(3), use(4)}, []int{2}},
		"newest race first":      {[]entry{reserve(1, "r"), reserve(1, "s"), reserve(2, "s"), reserve(2, "r"), reserve(4, "r")}, []int{3, 2}},
		"reserves and an update": {[]entry{reserve(1, "q"), reserve(9, "r"), update, reserve(12, "s"), reserve(14, "t")}, []int{3}},
	} {
		slices.Reverse(c.oldestFirst)
		var sizes []int
		for _, found := range contests(c.oldestFirst) {
			sizes = append(sizes, found.Size)
		}
		if !slices.Equal(sizes, c.sizes) {
			t.Errorf("%s: races of %v, want %v", name, sizes, c.sizes)
		}
	}
}

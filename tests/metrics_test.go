package tests

import (
	"encoding/json"
	"fmt"
	"math"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/validator/metrics"
)

type healthAnswer struct {
	metrics.Health
	code int
}

func healthAt(url string) healthAnswer {
	v := visitURL(url + "/healthz")
	h := healthAnswer{code: v.code}
	_ = json.Unmarshal([]byte(v.body), &h.Health) // a node that is down has no status
	return h
}

// metric returns the value of the one series that has the name and the label.
func (s *stage) metric(name, label string) float64 {
	s.t.Helper()
	text := visitURL(s.Page(honestNode) + "/metrics").body
	found := regexp.MustCompile(`(?m)^fairbind_`+name+`\{.*`+label+`\} (\S+)$`).FindAllStringSubmatch(text, -1)
	if len(found) != 1 {
		s.t.Fatalf("%d series of %s with %s in\n%s", len(found), name, label, text)
	}
	value, err := strconv.ParseFloat(found[0][1], 64)
	check(s.t, err)
	return value
}

func (s *stage) figure(i int, name string) float64 {
	s.t.Helper()
	return s.metric("validator_"+name, fmt.Sprintf(`validator="%s"`, s.Genesis.Doc.Validators[i].Address))
}

func TestMonitoring(t *testing.T) {
	s := newStage(t, markupChain, markupName)
	var race []*authz.Command
	raceUntil := func(what string, done func() bool) {
		for race = s.race(); !done(); race = s.race() {
			if s.units == stageUnits {
				t.Fatalf("in %d races, never saw %s", s.units, what)
			}
		}
	}
	// A block need not carry every report.
	raceUntil("reports from all", func() bool {
		return !slices.ContainsFunc(everyNode, func(i int) bool { return s.figure(i, "comparisons_total") < float64(rounds(4, 2)) })
	})
	for i := range everyNode {
		rate, offset := 0.0, 0.0
		switch i {
		case lyingNode:
			rate = 1
		case skewedNode:
			offset = stageSkew.Seconds()
		}
		if against, of := s.figure(i, "disagreements_total"), s.figure(i, "comparisons_total"); against != rate*of {
			t.Errorf("node %d disagrees in %v of %v comparisons", i, against, of)
		}
		if got := s.figure(i, "clock_offset_seconds"); math.Abs(got-offset) > stageSkew.Seconds()/4 {
			t.Errorf("node %d has a clock offset of %v s, want %v", i, got, offset)
		}
	}
	t.Run("page", func(t *testing.T) { pageShowsTextAsText(t, s, race) })

	s.abstain.Store(true)
	raceUntil("an abstention", func() bool { return s.figure(abstainingNode, "abstentions_total") > 0 })
	for _, i := range allBut(abstainingNode) {
		if n := s.figure(i, "abstentions_total"); n != 0 {
			t.Errorf("node %d abstained %v times", i, n)
		}
	}
	if won, lost := s.metric("verdicts_total", `outcome="reserved"`), s.metric("verdicts_total", `outcome="conflict"`); won != float64(s.units) || lost != 2*won {
		t.Errorf("%v won and %v lost in %d races", won, lost, s.units)
	}

	text := visitURL(s.Page(honestNode) + "/metrics").body
	holder := race[0].Holder()
	for _, secret := range append([]string{unit, "xylophone", holder.Policy, fmt.Sprintf("%x", holder.Resource), fmt.Sprintf("%x", holder.Agent)}, stageAgents...) {
		if strings.Contains(strings.ToLower(text), secret) {
			t.Errorf("the metrics hold %q", secret)
		}
	}

	s.broken.Store(true)
	if h := healthAt(s.Page(honestNode)); h.code != http.StatusServiceUnavailable || h.Status != "fault" {
		t.Errorf("after a fault: %+v", h)
	}
	s.broken.Store(false)
}

func TestHealthFollowsTheQuorum(t *testing.T) {
	c := newCluster(t, "FAIRBIND_CONSENSUS_CREATE_EMPTY_BLOCKS_INTERVAL=100ms")
	becomes := func(code int, status string, nodes ...int) {
		t.Helper()
		for _, i := range nodes {
			eventually(t, fmt.Sprintf("node %d is %s", i, status), func() bool {
				h := healthAt("http://" + c.Settings[i].App.StatusAddress)
				return h.code == code && h.Status == status
			})
		}
	}
	c.start(0)
	if want := "http://" + c.Settings[0].App.StatusAddress; !strings.Contains(c.procs[0].printed(), want) {
		t.Errorf("%s is not in %q", want, c.procs[0].printed())
	}
	becomes(http.StatusServiceUnavailable, "catching_up", 0)
	c.start(1, 2, 3)
	becomes(http.StatusOK, "ok", everyNode...)
	c.kill(2, 3)
	becomes(http.StatusServiceUnavailable, "stalled", 0, 1)
	if page := visitURL("http://" + c.Settings[0].App.StatusAddress); !strings.Contains(page.body, "no quorum") {
		t.Errorf("the page does not say so:\n%s", page.body)
	}
	c.start(2, 3)
	becomes(http.StatusOK, "ok", 0, 1)
}

func TestTheStatusListener(t *testing.T) {
	layout, err := testnet.Prepare(testnet.Options{Home: t.TempDir(), Validators: 1})
	check(t, err)
	settings := layout.Settings[0]
	home, address := settings.RootDir, settings.App.StatusAddress
	start := func(args ...string) *process {
		p, err := launch(command(t.Context(), home, append([]string{"start"}, args...)...))
		check(t, err)
		check(t, p.awaitReady())
		return p
	}

	alone := start("--abci", settings.RPC.ListenAddress)
	for path, code := range map[string]int{"/metrics": http.StatusOK, "/healthz": http.StatusServiceUnavailable, "/": http.StatusNotFound} {
		if v := visitURL("http://" + address + path); v.code != code {
			t.Errorf("without an engine, %s gives %d, want %d", path, v.code, code)
		}
	}
	check(t, alone.stop())

	taken, err := new(net.ListenConfig).Listen(t.Context(), "tcp", address)
	check(t, err)
	defer taken.Close()
	for setting, want := range map[string]string{
		address:            "port already in use: " + address + ", the app.status_laddr",
		"tcp://" + address: "is not a bare HOST:PORT",
		strings.TrimPrefix(settings.RPC.ListenAddress, "tcp://"): "app.status_laddr and rpc.laddr both listen",
	} {
		if out := run(home, "start", "--set", "app.status_laddr="+setting); out.code <= 0 || !strings.Contains(out.stderr, want) {
			t.Errorf("want %q, got %s", want, out)
		}
	}
	off := start("--set", "app.status_laddr=")
	check(t, off.stop())
	if strings.Contains(off.printed(), "web page") {
		t.Error(off.printed())
	}
}

package reach

import (
	"encoding/xml"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/testnet"
)

const ms = time.Millisecond

func millis(values ...int) (t times) {
	for i, v := range values {
		t[i] = time.Duration(v) * ms
	}
	return t
}

// apart puts all validators 50 ms from each other. Validator 3 is the suspect.
func apart(proposer int, first, second times) *layout {
	far := millis(50, 50, 50, 50)
	return &layout{link: [validators]times{far, far, far, far}, agent: [2]times{first, second}, proposer: proposer, suspect: 3}
}

func TestWhoWins(t *testing.T) {
	type wins = [len(scenarios)]bool
	for name, tc := range map[string]struct {
		*layout
		want wins
	}{
		"first everywhere":                  {apart(0, millis(10, 10, 10, 10), millis(11, 11, 11, 11)), wins{true, true, true, true}},
		"last everywhere":                   {apart(0, millis(11, 11, 11, 11), millis(10, 10, 10, 10)), wins{}},
		"the suspect proposes, and censors": {apart(3, millis(10, 10, 10, 10), millis(200, 200, 200, 200)), wins{true, true, true, false}},
		"last only at the proposer":         {apart(0, millis(40, 10, 10, 10), millis(30, 30, 30, 30)), wins{fairCalm: true, fairDishonest: true}},
		"the suspect chooses the quorum":    {apart(3, millis(10, 10, 40, 10), millis(30, 30, 30, 30)), wins{fairCalm: true, baselineCalm: true}},
		"the suspect's stamps tip a split":  {apart(0, millis(20, 10, 40, 10), millis(30, 30, 15, 30)), wins{true, false, true, true}},
	} {
		policy := abcitest.NewPolicy("race", prizes(0)...)
		var got wins
		for s, sc := range scenarios {
			got[s], _ = sc.play(t, sc.start(t, policy.Publish()), tc.layout, policy, 0, 0)
		}
		if got != tc.want {
			t.Errorf("%s: the earlier agent wins %v, want %v", name, got, tc.want)
		}
	}
}

func TestAnIdleChainDecidesInOneBlockOfLateReports(t *testing.T) {
	policy := abcitest.NewPolicy("race", prizes(0)...)
	net := scenarios[fairCalm].start(t, policy.Publish())
	before := len(net.Chain)
	won, _ := scenarios[fairCalm].play(t, net, apart(0, millis(10, 10, 10, 10), millis(11, 11, 11, 11)), policy, 0, 0)
	envelope, executed := testnet.SplitBlock(net.Chain[before].Txs)
	if !won || len(executed) == 0 || len(envelope.Published) > 0 || !envelope.Reports[0].Late {
		t.Errorf("the earlier agent wins %t, and the first block executes %d commands by %v", won, len(executed), envelope)
	}
}

func TestGossipIsTheShorterPath(t *testing.T) {
	l := apart(0, millis(100, 100, 20, 0), millis(100, 100, 20, 0))
	if got, want := l.arrivals(5*ms, nobody), [2]times{millis(52, 52, 20, 0), millis(57, 57, 25, 5)}; got != want {
		t.Errorf("calm arrivals are %v, want %v", got, want)
	}
	if got, want := l.arrivals(5*ms, 3), [2]times{millis(72, 72, 20, 0), millis(57, 57, 25, 5)}; got != want {
		t.Errorf("past a dishonest relay arrivals are %v, want %v", got, want)
	}
}

func TestRun(t *testing.T) {
	m, err := parseMatrix(tiny)
	if err != nil {
		t.Fatal(err)
	}
	opts := Options{Matrix: m, HeadStarts: []time.Duration{0, 100 * ms}, Trials: 4, Seed: 1}
	res := Run(t, opts, func(int) {})
	// No latency is as long as this head start, and the suspect proposes once.
	if want := (Point{100 * ms, [...]int{4, 4, 4, 3}, 4}); res.Points[1] != want {
		t.Errorf("got %v, want %v", res.Points[1], want)
	}
	if table := res.Table(); !strings.Contains(table, "| 100 ms | 100.0% | 100.0% | 100.0% | 75.0% | 100.0% |") {
		t.Errorf("the table is\n%s", table)
	}
	if !reflect.DeepEqual(place(m, 1, 0), place(m, 1, 0)) || reflect.DeepEqual(place(m, 1, 0), place(m, 2, 0)) {
		t.Error("the seed does not decide the layout")
	}

	const source = `<script>A & "B"</script>`
	var drawing struct {
		Text  []string `xml:"text"`
		Lines []struct {
			Points string `xml:"points,attr"`
		} `xml:"polyline"`
	}
	svg := res.SVG(source)
	if err := xml.Unmarshal(svg, &drawing); err != nil || !strings.Contains(string(svg), `<text x="736.0" y="412" text-anchor="middle">100</text>`) {
		t.Fatalf("%v, or the axis does not end at 100 ms, in\n%s", err, svg)
	}
	if text := strings.Join(drawing.Text, " "); !strings.Contains(text, source) || !strings.Contains(text, "4 trials per point") {
		t.Errorf("the drawing says %q", text)
	}
	for s := range scenarios {
		if points := drawing.Lines[s].Points; strings.HasSuffix(points, " 736.0,52.0") == (s == baselineDishonest) {
			t.Errorf("%s runs through %s", scenarios[s].name, points)
		}
	}
}

package meter

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// maxPathKeys bounds the path of a json meter.
const maxPathKeys = 16

var unitsPerDollar = llmapi.Whole(1_000_000)

// reported says where any other API states what a call cost.
type reported struct {
	header  string
	path    []string
	dollars bool
}

func parseReported(kind string) (*reported, error) {
	r := &reported{}
	source, place, _ := strings.Cut(kind, ":")
	place, r.dollars = strings.CutSuffix(strings.TrimSpace(place), ":usd")
	switch source {
	case "header":
		if r.header = place; !httpguts.ValidHeaderFieldName(place) {
			return nil, fmt.Errorf("%.80q is not the name of a header; write the meter as header:X-Cost, or header:X-Cost:usd for dollars", place)
		}
	case "json":
		r.path = strings.Split(strings.TrimPrefix(strings.TrimPrefix(place, "$."), "."), ".")
		if len(r.path) > maxPathKeys || slices.ContainsFunc(r.path, func(key string) bool {
			return key == "" || len(key) > maxKeyBytes/6 || strings.ContainsAny(key, "[]:")
		}) {
			return nil, fmt.Errorf("%.80q is not a path of at most %d keys, of at most %d bytes each; write the meter as json:usage.credits, or json:usage.cost:usd for dollars",
				place, maxPathKeys, maxKeyBytes/6)
		}
	default:
		return nil, fmt.Errorf("unknown meter %.80q; write header:NAME or json:PATH", kind)
	}
	return r, nil
}

func (r *reported) shape() *shape {
	s := &shape{take: func(t *tally, value []byte) { t.takeAmount(strings.Trim(string(value), `"`)) }}
	for _, key := range slices.Backward(r.path) {
		s = &shape{keys: keys{key: s}}
	}
	return s
}

func (t *tally) takeHeader(values []string) {
	if len(values) > 0 {
		t.takeAmount(strings.Join(slices.Compact(slices.Clone(values)), ", "))
	}
}

func (t *tally) takeAmount(text string) {
	amount, err := llmapi.ParseDecimal(strings.TrimSpace(text))
	if t.broken = nil; err != nil {
		t.broken = errAmount
		return
	}
	if t.call.meter.reported.dollars {
		amount = amount.Times(unitsPerDollar)
	}
	t.amount, t.counted = amount.Units(), true
}

// statuses are ranges, with both ends included.
type statuses [][2]int

var statusForm = regexp.MustCompile(`^(?:([1-5])xx|([1-5]\d\d)(?:-([1-5]\d\d))?)$`)

func parseStatuses(list string) (all statuses, err error) {
	for _, item := range strings.FieldsFunc(strings.ToLower(list), func(c rune) bool { return c == ',' || c == ' ' }) {
		match := statusForm.FindStringSubmatch(item)
		var from, to int
		if match != nil {
			class, _ := strconv.Atoi(match[1]) // a group that is empty gives 0
			from, _ = strconv.Atoi(match[2])
			if to, _ = strconv.Atoi(match[3]); class > 0 {
				from, to = class*100, class*100+99
			} else if to == 0 {
				to = from
			}
		}
		if match == nil || to < from {
			return nil, fmt.Errorf("%.40q is not a status to refund; write a list such as 429,500-504 or 4xx,5xx", item)
		}
		all = append(all, [2]int{from, to})
	}
	return all, nil
}

func (s statuses) has(status int) bool {
	return slices.ContainsFunc(s, func(r [2]int) bool { return r[0] <= status && status <= r[1] })
}

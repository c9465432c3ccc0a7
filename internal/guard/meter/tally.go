package meter

import (
	"cmp"
	"errors"
	"strings"

	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// A tally is what an answer has said so far.
type tally struct {
	call *Call

	// counted says that usage, or amount for a header or json meter, has been reported.
	counted bool
	usage   llmapi.Usage
	amount  uint64
	// zeros says that a report has counted no tokens at all.
	zeros bool
	// broken is what was wrong with the latest report.
	broken error
	// anthropic is the report that the next one adds to.
	anthropic anthropicUsage
	// service is the tier that the answer names, as it spells it.
	service  string
	searches uint64

	streamed, output, failed bool
	// outputs counts the events that had output.
	outputs uint64
	// finished counts the choices that have ended, and done says that the stream has.
	finished uint64
	done     bool
	// stale says that output may have come since the latest usage, and closing
	// that this usage came where only the final one does.
	stale, closing bool

	event event
	// onlyUsage describes the event that has just ended.
	onlyUsage bool
}

// An event is what one event of a stream, or a whole JSON answer, has had so far.
type event struct {
	output, usage, counted, failed bool
	// finished counts only once the event has ended, since its usage may come last.
	finished uint64
}

var errAmount = errors.New("it is not a number from 0 up")

func (t *tally) shape() *shape {
	if r := t.call.meter.reported; r != nil {
		return r.shape()
	}
	switch t.call.Demand.Route {
	case llmapi.Messages:
		return anthropicShape
	case llmapi.Generate, llmapi.Embed:
		return geminiShape
	case llmapi.Responses:
		return responsesShape
	}
	return chatShape
}

func (t *tally) sawOutput() { t.event.output = true }
func (t *tally) sawError()  { t.event.failed, t.failed = true, true }

func (t *tally) endEvent() {
	e := t.event
	t.finished += e.finished
	// A router reports an error in a choice, which then holds no output.
	t.output = t.output || e.output && (!e.failed || !t.streamed)
	if e.output {
		t.outputs++
	}
	if e.counted {
		t.stale = false
	} else if e.output && t.finished < t.call.Demand.Choices {
		t.stale = true
	}
	t.onlyUsage = e.usage && !e.output && !e.failed
	if route := t.call.Demand.Route; e.counted && !e.output && (route == llmapi.Chat || route == llmapi.Completions) {
		t.closing = true
	}
	t.event = event{}
}

// report takes usage that replaces any before it.
func (t *tally) report(usage llmapi.Usage, err error) {
	t.event.usage = true
	total := usage.Total()
	switch {
	case err != nil:
		t.broken = err
	// Some servers send zeros until they know, and some never know.
	case total.In()+total.Out() > 0:
		t.usage, t.counted, t.broken, t.event.counted = usage, true, nil, true
	case len(usage.Passes) > 0:
		t.zeros = true
	}
}

// final reports whether the usage covers the whole call, given whether the body has come to a proper end.
func (t *tally) final(ended bool) bool {
	switch {
	case !t.streamed:
		return true
	case t.call.meter.reported != nil:
		return ended
	}
	return !t.stale && (t.closing || t.done || t.finished >= max(t.call.Demand.Choices, 1) || ended && t.finished > 0)
}

func (t *tally) cost() (uint64, llmapi.Usage) {
	if t.call.meter.reported != nil {
		return t.amount, llmapi.Usage{}
	}
	usage, demand := t.usage, t.call.Demand
	usage.Searches = max(usage.Searches, t.searches)
	// The tier that served the call counts. A cheaper one must be confirmed.
	if t.service != "" {
		usage.Service = llmapi.Service(t.service)
	} else if demand.Service != "flex" {
		usage.Service = demand.Service
	}
	usage.Premiums = llmapi.Premiums(cmp.Or(t.anthropic.Speed, demand.Speed), cmp.Or(t.anthropic.Geo, demand.Geo))
	return t.call.Rates.Cost(usage), usage
}

// least is what a stream without usage must have cost: a token for each event, but for
// those that open and end each choice. An API may go on past the allowance for output.
func (t *tally) least() uint64 {
	tokens := t.outputs - min(t.outputs, 2*max(t.call.Demand.Choices, 1))
	if t.call.meter.api == nil || tokens == 0 {
		return 0
	}
	return t.call.Rates.Cost(llmapi.Usage{Passes: []llmapi.Tokens{{llmapi.Output: tokens}}})
}

func text(value []byte) string { return strings.Trim(string(value[:min(len(value), 64)]), `"`) }

var (
	outputShape  = &shape{seen: (*tally).sawOutput}
	errorShape   = &shape{seen: (*tally).sawError}
	serviceShape = &shape{take: func(t *tally, value []byte) { t.service = text(value) }}
	finishShape  = &shape{take: func(t *tally, value []byte) {
		if text(value) != "" {
			t.event.finished++
		}
	}}
)

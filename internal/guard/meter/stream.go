package meter

import (
	"bytes"
	"io"
	"strings"
)

// maxHeldBytes bounds an event that might be hidden. A longer one is passed on.
const maxHeldBytes = 64 << 10

// A watched body tells a tally what passes through it. It goes by the first
// byte rather than by Content-Type, which compatible servers get wrong.
type watched struct {
	io.ReadCloser
	json scanner
	// events is used once the body has turned out not to be JSON.
	events        events
	known, isJSON bool
	// err is what ended the body.
	err error
}

func newWatched(body io.ReadCloser, t *tally, hide bool) *watched {
	event := *t.shape()
	event.done = (*tally).endEvent
	root := event
	// Gemini streams an array of events, unless it is asked for SSE.
	root.each = &event
	w := &watched{ReadCloser: body, json: scanner{root: &root, tally: t}}
	w.events = events{json: &w.json, hide: hide}
	return w
}

func (w *watched) Read(p []byte) (int, error) {
	out := &w.events.out
	for len(p) > 0 && out.Len() == 0 && w.err == nil {
		var n int
		n, w.err = w.ReadCloser.Read(p)
		w.look(p[:n])
		if !w.events.hide {
			return n, w.err
		}
		if w.err != nil {
			w.events.endEvent()
		}
	}
	if out.Len() > 0 || len(p) == 0 {
		return out.Read(p)
	}
	return 0, w.err
}

func (w *watched) look(p []byte) {
	rest := p
	if !w.known {
		if rest = p[span(p, " \t\r\n\xef\xbb\xbf"):]; len(rest) > 0 { // or a byte-order mark
			w.known, w.isJSON = true, rest[0] == '{' || rest[0] == '['
			w.json.tally.streamed = rest[0] != '{'
		}
	}
	if w.isJSON {
		w.json.write(rest)
		w.events.emit(p)
		return
	}
	w.events.emit(p[:len(p)-len(rest)])
	w.events.write(rest)
}

// span counts the bytes at the start of p that are in set.
func span(p []byte, set string) (n int) {
	for n < len(p) && strings.IndexByte(set, p[n]) >= 0 {
		n++
	}
	return n
}

// events reads server-sent events, and gives their data to a scanner.
//
// To hide the event that has only usage, it holds each one until it shows a
// choice, or at most to its end. No client acts on an event before that.
type events struct {
	json *scanner
	hide bool
	// out is what the agent gets, if hide is set.
	out  bytes.Buffer
	held []byte
	// passing says that the rest of this event is not held.
	passing bool

	// start is the first bytes of the line, which tell its field.
	start []byte
	// afterCR says that an LF now would belong to the line before, and hidCR that that line was hidden.
	afterCR, hidCR bool
}

const (
	dataField = "data:"
	doneLine  = "data: [DONE]"
)

func (e *events) write(p []byte) {
	for len(p) > 0 {
		n := bytes.IndexAny(p, "\r\n")
		switch {
		case n != 0:
			if n < 0 {
				n = len(p)
			}
			e.text(p[:n])
		case p[0] == '\n' && e.afterCR:
			if n = 1; !e.hidCR {
				e.forward(p[:1])
			}
		default:
			n = 1
			e.endLine(p[:1])
		}
		e.afterCR, p = p[n-1] == '\r', p[n:]
	}
}

// text takes a part of a line.
func (e *events) text(p []byte) {
	before := len(e.start)
	e.start = append(e.start, p[:min(len(p), len(doneLine)-before)]...)
	if bytes.HasPrefix(e.start, []byte(dataField)) {
		e.json.write(p[max(len(dataField)-before, 0):])
	}
	if line := string(e.start); line == doneLine || line == "data:[DONE]" {
		e.json.tally.done = true
	}
	if e.start[0] == ':' && len(e.held) == 0 {
		e.emit(p) // a comment, which keeps the connection alive
		return
	}
	e.hold(p)
}

func (e *events) endLine(end []byte) {
	if e.hidCR = false; len(e.start) == 0 {
		e.hold(end)
		e.hidCR = e.endEvent()
		return
	}
	if bytes.HasPrefix(e.start, []byte(dataField)) {
		e.json.write([]byte{'\n'})
		e.passing = e.passing || len(e.json.open) == 0 && !e.json.tally.onlyUsage
		e.hold(end)
	} else {
		e.forward(end)
	}
	e.start = e.start[:0]
}

func (e *events) endEvent() (hidden bool) {
	t := e.json.tally
	if hidden = !e.passing && t.onlyUsage; !hidden {
		e.emit(e.held)
	}
	e.held, e.passing = e.held[:0], false
	t.onlyUsage, t.event = false, event{}
	e.json.reset()
	return hidden
}

// forward treats p as the bytes before it were treated.
func (e *events) forward(p []byte) {
	if len(e.held) == 0 {
		e.emit(p)
	} else {
		e.hold(p)
	}
}

func (e *events) hold(p []byte) {
	if !e.hide {
		return
	}
	t := e.json.tally
	if e.passing = e.passing || t.event.output || e.json.lost || len(e.held)+len(p) > maxHeldBytes; !e.passing {
		e.held = append(e.held, p...)
		return
	}
	e.emit(e.held)
	e.emit(p)
	e.held = e.held[:0]
}

func (e *events) emit(p []byte) {
	if e.hide {
		e.out.Write(p)
	}
}

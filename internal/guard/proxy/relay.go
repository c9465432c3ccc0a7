package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

const (
	txHeader       = gatewayapi.Prefix + "Tx"
	callHeader     = gatewayapi.Prefix + "Call"
	locationHeader = gatewayapi.Prefix + "Location"
	// readerPatience is how long an agent may take over each part of an answer.
	readerPatience = time.Minute
)

type buffer [32 << 10]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// relay passes an answer on as it comes. It returns a refusal only while it has sent nothing.
func (x *exchange) relay(res *http.Response) *refusal {
	space := buffers.Get().(*buffer)
	defer buffers.Put(space)
	var n int
	var end error
	// An answer that is complete at the gateway goes out in one write, if it fits.
	whole := x.complete(res)
	for whole && end == nil && n < len(space) {
		var more int
		more, end = res.Body.Read(space[n:])
		n += more
	}
	if end != nil && end != io.EOF {
		return explain(end)
	}
	x.head(res)
	if end != nil && n > 0 {
		x.w.Header().Set("Content-Length", strconv.Itoa(n))
	}
	x.w.WriteHeader(res.StatusCode)
	x.counts.answered(res)

	control, between := http.NewResponseController(x.w), true
	for {
		_ = control.SetWriteDeadline(time.Now().Add(readerPatience)) // the write fails if this does
		if n > 0 {
			between = bytes.HasSuffix(space[:n], []byte("\n\n")) || bytes.HasSuffix(space[:n], []byte("\r\n\r\n"))
			if _, err := x.w.Write(space[:n]); err != nil && !errors.Is(err, http.ErrBodyNotAllowed) {
				panic(http.ErrAbortHandler)
			}
		}
		if end == io.EOF {
			break
		}
		if end != nil {
			x.breakOff(res, end, between)
		}
		_ = control.Flush() // the next write fails if this does
		n, end = res.Body.Read(space[:])
	}
	if cost, known := client.CallCost(res); known && res.Header.Get(gatewayapi.CostHeader) == "" {
		x.w.Header().Set(http.TrailerPrefix+gatewayapi.CostHeader, strconv.FormatUint(cost, 10))
	}
	// The call counts as answered from here on, so the answer must have left the process.
	if control.Flush() != nil {
		panic(http.ErrAbortHandler)
	}
	return nil
}

// complete reports whether waiting for an answer's end delays nothing. A gateway that
// counts tokens knows the cost of JSON only once it has read all of it.
func (x *exchange) complete(res *http.Response) bool {
	return res.ContentLength == 0 ||
		(x.opts.API != nil && res.Header.Get(gatewayapi.CostHeader) != "" && strings.HasPrefix(res.Header.Get("Content-Type"), "application/json"))
}

func (x *exchange) head(res *http.Response) {
	h := x.w.Header()
	h["Content-Type"] = nil // or net/http would guess one
	for name, values := range res.Header {
		switch {
		case name == "Location" && res.StatusCode/100 == 3:
			// An SDK would follow it, and take the API key along.
			h[locationHeader] = values
		case name == gatewayapi.OutcomeHeader || name == gatewayapi.CostHeader || (name == "Content-Length" && x.r.Method == http.MethodHead):
			h[name] = values
		case !gatewayapi.OwnHeader(name) && !strings.HasPrefix(name, "Access-Control-"):
			h[name] = values
		}
	}
	x.nameTicket()
}

func (x *exchange) nameTicket() {
	if x.ticket.Use != (client.ID{}) {
		x.w.Header().Set(txHeader, x.ticket.Use.String())
	}
	if x.ticket.Call > 0 {
		x.w.Header().Set(callHeader, strconv.FormatUint(x.ticket.Call, 10))
	}
}

// breakOff ends an answer that is not whole. Between two events, a stream first gets one
// that says why. Only a broken connection tells every reader, so this does not return.
func (x *exchange) breakOff(res *http.Response, cause error, betweenEvents bool) {
	if x.r.Context().Err() == nil {
		x.counts.broken.Add(1)
		x.opts.Log.Warn("an answer broke off", "tx", x.ticket.Use.String(), "call", x.ticket.Call)
		if betweenEvents && strings.HasPrefix(res.Header.Get("Content-Type"), "text/event-stream") {
			api, event := dialect(x.r), ""
			if api == llmapi.Anthropic {
				event = "event: error\n"
			}
			_, _ = fmt.Fprintf(x.w, "%sdata: %s\n\n", event, api.ErrorBody(explain(cause).Problem)) // the peer may be gone
		}
		_ = http.NewResponseController(x.w).Flush() // likewise
	}
	panic(http.ErrAbortHandler)
}

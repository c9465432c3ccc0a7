package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// An exchange is one request with a verified use.
type exchange struct {
	*Gateway
	use  *use
	book book
	w    http.ResponseWriter
	r    *http.Request
	log  *slog.Logger
	// credential is the one that went upstream.
	credential string
	// endTurn lets copies of the request go on. Call it once the record is final.
	endTurn func()

	// metered is nil without a meter.
	metered *meteredCall
}

// dispatch records the use, and only then forwards the request. A crash at any
// point after that leaves a record with no status, which reads as unknown.
func (x *exchange) dispatch(body []byte) *problem {
	// The agent has paid, so its hanging up does not stop the call.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(x.r.Context()), x.opts.Timeout)
	defer cancel()
	x.credential = x.upstream.credential.Get()
	out, err := x.upstream.request(ctx, x.r, x.use.idempotencyKey(), x.credential, body)
	if err != nil {
		return refuse(http.StatusBadRequest, err)
	}
	if x.metered != nil {
		x.metered.Prepare(out.Header)
	}
	if err := x.book.begin(x.stamped(Record{})); err != nil {
		return x.unsent("the gateway cannot record the use", err)
	}
	// A kept connection may be lost with the request on it. That costs a call that is
	// charged its maximum, and any other its use.
	res, sent, err := x.upstream.send(out, x.use.account != nil)
	if !sent {
		return x.unsent(unreachable, err)
	}
	if x.metered != nil {
		x.counter.add(func(n *Counts) { n.Calls++ })
	}
	if err != nil {
		return unknown(x.brokeOff(ctx, "gave no answer"), err)
	}
	defer func() { _ = res.Body.Close() }() // a meter replaces it
	if res.StatusCode < http.StatusOK {
		return unknown(x.brokeOff(ctx, "switched protocols"), nil)
	}
	x.upstream.credential.answered(x.use.agent, x.credential, res.StatusCode)
	var whole []byte
	if x.metered != nil {
		whole = x.measure(res)
	}
	x.counter.told(gatewayapi.Answered)
	if len(whole) > 0 && int64(len(whole)) <= x.opts.MaxAnswerBytes {
		x.hand(res, whole)
	} else if err := x.relay(ctx, res); err != nil {
		x.log.Error("the answer broke off", "reason", err.Error())
		// Only a broken connection tells the agent that the body is not whole.
		panic(http.ErrAbortHandler)
	}
	if x.use.account != nil && x.w.Header().Get(gatewayapi.CostHeader) == "" {
		x.w.Header().Set(http.TrailerPrefix+gatewayapi.CostHeader, costText(x.metered.cost))
	}
	x.log.Info(gatewayapi.Answered, "status", res.StatusCode)
	return nil
}

func (x *exchange) stamped(r Record) Record {
	if r.TimeMs = time.Now().UnixMilli(); x.metered != nil {
		r.Cost = x.metered.cost
	}
	return r
}

// unsent takes the record back, which is safe only because this request made it
// and has sent nothing. If that fails too, a retry may be told "unknown".
func (x *exchange) unsent(why string, cause error) *problem {
	err := x.book.forget(why)
	return unavailable(why+", and has sent nothing", errors.Join(cause, err))
}

// brokeOff records why a dispatch has no whole answer, and returns that.
func (x *exchange) brokeOff(ctx context.Context, what string) string {
	note := "the upstream " + what
	if ctx.Err() != nil {
		note += fmt.Sprintf(" in the limit of %s", x.opts.Timeout)
	}
	x.finish(Record{Note: note})
	return note
}

// finish ends a call once the upstream has no more to say.
func (x *exchange) finish(r Record) {
	if x.metered != nil {
		x.settleCost()
	}
	err := x.record(r)
	x.book.end(x.stamped(r), err == nil)
}

// record can fail without harm: the first record stands, and reads as unknown.
func (x *exchange) record(r Record) error {
	err := x.book.put(x.stamped(r))
	if err != nil {
		x.log.Error("could not record the answer", "reason", err.Error())
	}
	x.sweep()
	x.endTurn()
	return err
}

// hand stores an answer that has been read whole, and then gives it to the agent in one piece.
func (x *exchange) hand(res *http.Response, body []byte) {
	h := head{res.StatusCode, answerHeader(res, x.credential)}
	stored := append(h.encode(), body...)
	spool, err := x.book.newAnswer()
	if err == nil {
		defer x.closeSpool(spool)
		if _, err = spool.Write(stored); err == nil {
			err = spool.Keep()
		}
	}
	if err != nil {
		x.finish(Record{Status: res.StatusCode, Note: x.diskFailed(err)})
	} else {
		x.finish(Record{Status: res.StatusCode, Bytes: int64(len(stored))})
	}
	h.header.Set("Content-Length", strconv.Itoa(len(body)))
	h.send(x.w, gatewayapi.Answered)
	_, _ = agentWriter{x.w}.Write(body) // the agent can have it again
}

func (x *exchange) closeSpool(spool Spool) {
	if err := spool.Close(); err != nil {
		x.log.Error("could not close an answer", "reason", err.Error())
	}
}

// relay writes the answer to disk at the upstream's pace, while the agent reads
// it from there at its own. The body ends only after the record is final, so an
// agent that has seen a whole answer can have it again.
func (x *exchange) relay(ctx context.Context, res *http.Response) error {
	h := head{res.StatusCode, answerHeader(res, x.credential)}
	h.send(x.w, gatewayapi.Answered)
	if res.Body != http.NoBody {
		_ = http.NewResponseController(x.w).Flush() // the peer may be gone
	}
	spool, err := x.book.newAnswer()
	if err != nil {
		return x.passOn(res, x.diskFailed(err), nil, nil)
	}
	defer x.closeSpool(spool)
	start, err := spool.Write(h.encode())
	if err != nil {
		return x.passOn(res, x.diskFailed(err), nil, nil)
	}
	t := startTail(agentWriter{x.w}, spool, int64(start))
	defer func() { _ = t.wait() }() // the spool must outlive it
	buffer, size := make([]byte, 32<<10), int64(0)
	for {
		n, end := res.Body.Read(buffer)
		if size += int64(n); size > x.opts.MaxAnswerBytes {
			return x.passOn(res, fmt.Sprintf("it was over the limit of %d bytes", x.opts.MaxAnswerBytes), t, buffer[:n])
		}
		if _, err := spool.Write(buffer[:n]); err != nil {
			return x.passOn(res, x.diskFailed(err), t, buffer[:n])
		}
		t.grow(n)
		if end == io.EOF {
			break
		}
		if end != nil {
			x.brokeOff(ctx, fmt.Sprintf("began an answer with status %d, and did not finish it", res.StatusCode))
			return end
		}
	}
	if err := spool.Keep(); err != nil {
		x.finish(Record{Status: res.StatusCode, Note: x.diskFailed(err)})
	} else {
		x.finish(Record{Status: res.StatusCode, Bytes: int64(start) + size})
	}
	return t.wait()
}

const notStored = "the gateway could not store it"

func (x *exchange) diskFailed(err error) string {
	x.log.Error("could not store the answer", "reason", err.Error())
	return notStored
}

// passOn gives the agent the rest of an answer that will not be kept, after
// what the tail, if any, still has to send and what has been read since.
func (x *exchange) passOn(res *http.Response, why string, t *tail, read []byte) error {
	r := Record{Status: res.StatusCode, Note: why}
	_ = x.record(r) // it is logged
	if x.metered != nil {
		defer func() {
			// An agent that hangs up pays what the API goes on to report.
			_, _ = io.Copy(io.Discard, res.Body) // the meter sees a failure
			x.finish(r)
		}()
	}
	w := agentWriter{x.w}
	if t != nil {
		if err := t.wait(); err != nil {
			return err
		}
	}
	if _, err := w.Write(read); err != nil {
		return err
	}
	_, err := io.Copy(w, res.Body)
	return err
}

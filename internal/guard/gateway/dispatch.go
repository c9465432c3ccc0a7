package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"time"

	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// An exchange is one request with a verified use.
type exchange struct {
	*Gateway
	use *use
	w   http.ResponseWriter
	r   *http.Request
	log *slog.Logger
	// credential is the one that went upstream.
	credential string
	// endTurn lets copies of the request go on. Call it once the record is final.
	endTurn func()
}

// dispatch records the use, and only then forwards the request. A crash at any
// point after that leaves a record with no status, which reads as unknown.
func (x *exchange) dispatch(body []byte) *problem {
	// The agent has paid, so its hanging up does not stop the call.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(x.r.Context()), x.opts.Timeout)
	defer cancel()
	x.credential = x.upstream.credential.Get()
	out, err := x.upstream.request(ctx, x.r, x.use.id, x.credential, body)
	if err != nil {
		return refuse(http.StatusBadRequest, err)
	}
	if err := x.store.Put(x.use.id, Record{TimeMs: time.Now().UnixMilli()}); err != nil {
		return x.unsent("the gateway cannot record the use", err)
	}
	conn, err := x.upstream.dial(ctx)
	if err != nil {
		return x.unsent("the gateway cannot reach its upstream", err)
	}
	defer func() { _ = conn.Close() }() // the upstream may have been first
	res, err := conn.RoundTrip(out)
	if err != nil {
		return unknown(x.brokeOff(ctx, "gave no answer"), err)
	}
	defer res.Body.Close()
	if res.StatusCode < http.StatusOK {
		return unknown(x.brokeOff(ctx, "switched protocols"), nil)
	}
	x.upstream.credential.answered(x.use.agent, x.credential, res.StatusCode)
	if err := x.relay(ctx, res); err != nil {
		x.log.Error("the answer broke off", "reason", err.Error())
		// Only a broken connection tells the agent that the body is not whole.
		panic(http.ErrAbortHandler)
	}
	x.log.Info(gatewayapi.Answered, "status", res.StatusCode)
	return nil
}

// unsent takes the record back, which is safe only because this request made it
// and has sent nothing. If that fails too, a retry may be told "unknown".
func (x *exchange) unsent(why string, cause error) *problem {
	return unavailable(why+", and has sent nothing", errors.Join(cause, x.store.Forget(x.use.id)))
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

// finish can fail without harm: the first record stands, and reads as unknown.
func (x *exchange) finish(r Record) {
	r.TimeMs = time.Now().UnixMilli()
	if err := x.store.Put(x.use.id, r); err != nil {
		x.log.Error("could not record the answer", "reason", err.Error())
	}
	x.sweep()
	x.endTurn()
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
	spool, err := x.store.NewAnswer(x.use.id)
	if err != nil {
		return x.passOn(res, x.diskFailed(err), nil, nil)
	}
	defer func() {
		if err := spool.Close(); err != nil {
			x.log.Error("could not close an answer", "reason", err.Error())
		}
	}()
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

func (x *exchange) diskFailed(err error) string {
	x.log.Error("could not store the answer", "reason", err.Error())
	return "the gateway could not store it"
}

// passOn gives the agent the rest of an answer that will not be kept, after
// what the tail, if any, still has to send and what has been read since.
func (x *exchange) passOn(res *http.Response, why string, t *tail, read []byte) error {
	x.finish(Record{Status: res.StatusCode, Note: why})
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

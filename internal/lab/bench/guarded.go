package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/fairbind/fairbind/internal/guard/proxy"
)

const (
	guardedCallers = 64
	// quickCalls is how many times as many calls are timed where they need no chain.
	quickCalls = 20

	chatRequest = `{"model":"gpt-mock","max_tokens":256,"messages":[{"role":"system","content":"You are a helpful assistant."},{"role":"user","content":"Say hello."}]}`
	// streamRequest gets an answer in some fifty events.
	streamRequest = `{"model":"gpt-mock","max_tokens":256,"stream":true,"messages":[{"role":"system","content":"You are a helpful assistant."},{"role":"user","content":"mock:output=50"}]}`
)

// guarded measures calls as an SDK makes them.
func (s samples) guarded(ctx context.Context, opts Options, plainFirst bool) (err error) {
	label(ctx, "guarded_chain")
	r := &rig{web: &http.Client{Transport: keepingTransport()}}
	defer func() {
		r.web.CloseIdleConnections()
		for _, stop := range slices.Backward(r.closers) {
			err = errors.Join(err, stop())
		}
	}()
	if err := r.start(ctx); err != nil {
		return err
	}
	label(ctx, "guarded_callers")
	if err := s.callLatencies(ctx, r, opts.IdleCommands); err != nil {
		return err
	}
	loads := []struct {
		name    string
		way     proxy.Access
		request string
	}{{"guarded", r.tabbed, chatRequest}, {"proxies", r.plain, chatRequest}, {"guarded_stream", r.tabbed, streamRequest}, {"proxies_stream", r.plain, streamRequest}}
	if plainFirst {
		slices.Reverse(loads)
	}
	for _, l := range loads {
		call := func(ctx context.Context, _ int) (time.Duration, error) { return r.call(ctx, l.way, l.request) }
		var load run
		err := r.counting(l.way, func() (err error) {
			// The first run opens the connections.
			if _, err = inTurn(ctx, guardedCallers, opts.Duration/5, call); err == nil {
				load, err = inTurn(ctx, guardedCallers, opts.Duration, call)
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("%s: %w", l.name, err)
		}
		s[l.name+"_per_second"], s[l.name+"_p50_ms"], s[l.name+"_p99_ms"] = load.perSecond, milliseconds(load.p50), milliseconds(load.p99)
		opts.Progress(fmt.Sprintf("%-20s %5.0f calls/s", l.name, load.perSecond))
	}
	return r.checkCharges(ctx)
}

// counting adds what the API counts during some calls to what is owed, if they are guarded.
func (r *rig) counting(way proxy.Access, calls func() error) error {
	before := r.api.Tokens()
	err := calls()
	if way == r.tabbed || way == r.single {
		r.owed += r.api.Tokens() - before
	}
	return err
}

// checkCharges fails a run whose calls were quick because they were not paid for.
func (r *rig) checkCharges(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if left := r.gateway.Settle(ctx); left > 0 {
		return fmt.Errorf("%d uses are not charged: %w", left, ctx.Err())
	}
	if charged := r.gateway.Counts().Cost; charged != r.owed {
		return fmt.Errorf("the chain has charges for %d tokens, and the API counts %d", charged, r.owed)
	}
	return nil
}

// callLatencies notes the median that each way adds to a direct call, with one caller.
func (s samples) callLatencies(ctx context.Context, r *rig, calls int) error {
	medianOf := func(way proxy.Access, calls int) (time.Duration, error) {
		var times []time.Duration
		for range warmUp + calls {
			took, err := r.call(ctx, way, chatRequest)
			if err != nil {
				return 0, err
			}
			// A single call is not to wait behind the last one's charge.
			if times = append(times, took); way == r.single {
				r.gateway.Settle(ctx)
			}
		}
		return median(times[warmUp:]), nil
	}
	direct, err := medianOf(r.direct, quickCalls*calls)
	for _, w := range []struct {
		name  string
		way   proxy.Access
		calls int
	}{{"guarded_single", r.single, calls}, {"proxies", r.plain, quickCalls * calls}, {"guarded_tab", r.tabbed, quickCalls * calls}} {
		if err != nil {
			break
		}
		var took time.Duration
		err = r.counting(w.way, func() (err error) {
			took, err = medianOf(w.way, w.calls)
			return err
		})
		s[w.name+"_added_us"] = float64(took-direct) / float64(time.Microsecond)
	}
	return err
}

func (r *rig) call(ctx context.Context, way proxy.Access, request string) (time.Duration, error) {
	start := time.Now()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, way.BaseURL+"/chat/completions", strings.NewReader(request))
	if err != nil {
		return 0, err
	}
	req.Header = http.Header{
		"Authorization": {"Bearer " + way.APIKey}, "Content-Type": {"application/json"}, "Accept": {"application/json"},
		"User-Agent": {"OpenAI/JS"}, "X-Stainless-Lang": {"js"}, "X-Stainless-Package-Version": {"6"}, "X-Stainless-Retry-Count": {"0"},
	}
	res, err := r.web.Do(req)
	if err != nil {
		return 0, err
	}
	defer res.Body.Close()
	var answer struct{ Choices []struct{ Index int } }
	body, err := io.ReadAll(res.Body)
	whole := bytes.HasSuffix(body, []byte("data: [DONE]\n\n"))
	if request != streamRequest {
		whole = json.Unmarshal(body, &answer) == nil && len(answer.Choices) == 1
	}
	if err == nil && (res.StatusCode != http.StatusOK || !whole) {
		err = fmt.Errorf("a call got status %d: %.300s", res.StatusCode, body)
	}
	return time.Since(start), err
}

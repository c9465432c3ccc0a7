package mcpserver

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

const (
	// DefaultAnswerWithin is short of the 60 s after which many clients give up.
	DefaultAnswerWithin = 45 * time.Second
	progressEvery       = 5 * time.Second
)

var errOutOfTime = errors.New("the time for one tool call is over")

// inTime ends a tool call before the client would, and meanwhile tells a client
// that asks for progress that it is alive.
func (s *server) inTime(next mcp.MethodHandler) mcp.MethodHandler {
	return func(ctx context.Context, method string, req mcp.Request) (mcp.Result, error) {
		call, ok := req.(*mcp.CallToolRequest)
		if !ok || call.Params == nil {
			return next(ctx, method, req)
		}
		// Progress must stop before the result goes out.
		var telling sync.WaitGroup
		defer telling.Wait()
		ctx, cancel := context.WithTimeoutCause(ctx, s.AnswerWithin, errOutOfTime)
		defer cancel()
		if call.Params.GetProgressToken() != nil {
			telling.Go(func() { s.tellProgress(ctx, call) })
		}
		return next(ctx, method, req)
	}
}

func (s *server) tellProgress(ctx context.Context, call *mcp.CallToolRequest) {
	tick := time.NewTicker(min(progressEvery, s.AnswerWithin/4))
	defer tick.Stop()
	for start := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		// A client that is gone also ends the context.
		_ = call.Session.NotifyProgress(ctx, &mcp.ProgressNotificationParams{
			ProgressToken: call.Params.GetProgressToken(), Progress: time.Since(start).Seconds(), Message: "waiting for the ledger or the API",
		})
	}
}

package main

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/lab/mockllm"
)

func (c *cli) standInCommand() *cobra.Command {
	opts := httpserve.Options{Drain: time.Second}
	command := &cobra.Command{
		Use:   "stand-in",
		Short: "Serve a stand-in API, to try a gateway with no account",
		Long: `Serve a stand-in API, until interrupted. It answers as OpenAI, Anthropic and Gemini do,
with filler and a count of tokens, and any other request with a short JSON object.
No model is behind it. It takes any credential, and logs each request.`,
		Args: takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error {
			server, err := c.listen(ctx, opts)
			if err != nil {
				return err
			}
			if err := c.ready("stand-in API", server.URL); err != nil {
				return errors.Join(err, server.Close())
			}
			api, log := &mockllm.API{AnyRoute: true}, c.logger()
			return server.Serve(ctx, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				log.Info("received", "request", r.Method+" "+r.URL.Path, "authorization", r.Header.Get("Authorization") != "")
				api.ServeHTTP(w, r)
			}))
		}),
	}
	listenFlags(command, &opts, "127.0.0.1:8080")
	return command
}

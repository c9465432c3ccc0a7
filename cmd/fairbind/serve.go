package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/base/httpserve"
)

// listenFlags adds the flags of a command that serves HTTP.
func listenFlags(command *cobra.Command, opts *httpserve.Options, address string) {
	command.Flags().StringVar(&opts.Address, "listen", address, "`address` to listen on; port 0 picks a free one")
	command.Flags().StringVar(&opts.CertFile, "tls-cert", "", "serve HTTPS with this certificate `file`")
	command.Flags().StringVar(&opts.KeyFile, "tls-key", "", "the certificate's key `file`")
	command.MarkFlagsRequiredTogether("tls-cert", "tls-key")
}

// metricsFlag sets Public of a command's httpserve.Monitor.
func metricsFlag(command *cobra.Command, public *bool) {
	command.Flags().BoolVar(public, "public-metrics", false, "serve /metrics to other machines too")
}

func (c *cli) listen(ctx context.Context, opts httpserve.Options) (*httpserve.Server, error) {
	opts.Log = c.logger()
	server, err := httpserve.Listen(ctx, opts)
	if err != nil {
		return nil, &exitError{exitFailure, err, "check --listen, --tls-cert and --tls-key"}
	}
	return server, nil
}

// logger quotes users' text, and writes JSON with --json.
func (c *cli) logger() *slog.Logger { return c.loggerFrom(slog.LevelInfo) }

func (c *cli) loggerFrom(level slog.Level) *slog.Logger {
	opts := &slog.HandlerOptions{Level: level}
	if c.json {
		return slog.New(slog.NewJSONHandler(c.stderr, opts))
	}
	return slog.New(slog.NewTextHandler(c.stderr, opts))
}

// ready prints the line that scripts wait for.
func (c *cli) ready(what, url string) error {
	line := fmt.Sprintf("ready: %s at %s", what, url)
	if c.json {
		c.progress(line)
	}
	return emit(c, struct {
		Status string `json:"status"`
		URL    string `json:"url"`
	}{"ready", url}, line+"\n")
}

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/node"
)

func (c *cli) startCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "start",
		Short: "Run the node in the home folder, until interrupted",
		Args:  takes(),
		RunE: c.action(func(ctx context.Context, _ []string) error {
			settings, err := config.LoadSettings(c.home(), nil)
			if err != nil {
				return badInput(err)
			}
			limitMemory()
			running, err := node.Start(node.Options{Settings: settings, Log: c.stderr, Build: node.Fair})
			if err != nil {
				return err
			}
			err = emit(c, struct {
				Status string `json:"status"`
				RPC    string `json:"rpc"`
			}{"ready", settings.RPC.ListenAddress}, fmt.Sprintf("ready: RPC at %s\n", settings.RPC.ListenAddress))
			if err == nil {
				select {
				case <-ctx.Done():
				case <-running.Done():
				}
			}
			return errors.Join(err, running.Stop())
		}),
	}
}

// limitMemory keeps the collector from doubling the store's large buffers. The
// limit is soft, and GOMEMLIMIT overrides it.
func limitMemory() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(512 << 20)
	}
}

package main

import (
	"context"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// handleHangUp keeps SIGHUP from killing a command in the middle of its work. A
// server goes on: supervisors send the signal to ask for a reload, and it follows
// its files anyway. Nor does it die with the reader of its log. Any other command
// stops as it does for Ctrl-C.
func handleHangUp(command *cobra.Command) {
	switch {
	case command.Flags().Lookup("listen") != nil || command.Name() == "start":
		signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	case !signal.Ignored(syscall.SIGHUP):
		ctx, stop := signal.NotifyContext(command.Context(), syscall.SIGHUP)
		context.AfterFunc(command.Context(), stop)
		command.SetContext(ctx)
	}
}

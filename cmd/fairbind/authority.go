package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/owner/authority"
)

func (c *cli) authorityCommand() *cobra.Command {
	opts := httpserve.Options{Drain: 2 * time.Second}
	var publicMetrics bool
	command := &cobra.Command{
		Use:   "authority FILE --key NAME",
		Short: "Serve grants from a policy file, and publish its edits",
		Long: `Serve grants from a policy file to agents that prove their key, until interrupted.

It publishes the file when it starts and whenever the file is edited. A broken edit
keeps the old policy, and the log says why. The log also has the link to the owner's
page, which shows the budgets by their hidden names.`,
		Args: takes("the policy file"),
		RunE: c.action(func(ctx context.Context, args []string) error {
			owner, file, err := c.owner(args[0])
			if err != nil {
				return err
			}
			key, err := c.key()
			if err != nil {
				return err
			}
			server, err := c.listen(ctx, opts)
			if err != nil {
				return err
			}
			a, err := authority.Start(ctx, authority.Options{Path: args[0], Owner: owner, Key: key, Log: c.logger(), PublicMetrics: publicMetrics})
			if err == nil {
				err = c.ready(fmt.Sprintf("authority of policy %s, epoch %d,", file.Name, a.Epoch()), server.URL)
			}
			if errors.Is(err, authority.ErrRefused) {
				err = refused(err)
			}
			if errors.Is(err, authority.ErrOutdated) {
				err = badInput(err).withHint(`get the current file; or, to go back to this one, run "fairbind policy publish"`)
			}
			if err != nil {
				return errors.Join(policyError(err), server.Close())
			}
			a.Log.Info("the owner's page", "link", server.URL+a.Page.Path())
			var following sync.WaitGroup
			defer following.Wait()
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			following.Go(func() { a.Follow(ctx) })
			return server.Serve(ctx, a)
		}),
	}
	c.keyFlag(command, "owner's")
	c.chainFlags(command)
	listenFlags(command, &opts, "127.0.0.1:8700")
	metricsFlag(command, &publicMetrics)
	return command
}

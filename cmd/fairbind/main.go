// Command fairbind reserves and uses scarce permissions on a Fairbind chain,
// and runs its validators.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/base/address"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	c := &cli{stdout: stdout, stderr: scrubbed{stderr}}
	root := &cobra.Command{
		Use:   "fairbind",
		Short: "Scarce permissions, spent once, by whoever asked first",
		Long: `Fairbind lets agents reserve and use scarce permissions under a policy that
validators never see. Start with "fairbind demo".

Exit codes: 0 done, 1 failure, 2 bad usage or input, 3 refused, 4 outcome unknown.`,
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRun: func(command *cobra.Command, _ []string) {
			handleHangUp(command)
			c.warn(c.doubts...)
		},
	}
	root.PersistentFlags().StringVar(&c.homeFlag, "home", "", "`folder` of keys, secrets and client.toml (default $FAIRBIND_HOME, or ~/.fairbind)")
	root.PersistentFlags().BoolVar(&c.json, "json", false, "print one JSON object")
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Try it:", []*cobra.Command{c.upCommand(), c.demoCommand(), c.testnetCommand(), c.standInCommand()}},
		{"Agents:", []*cobra.Command{
			c.keyCommand(), c.fetchCommand(), c.reserveCommand(), c.useCommand(), c.releaseCommand(), c.claimCommand(),
			c.callCommand(), c.submitCommand(), c.statusCommand(), c.proxyCommand(), c.mcpCommand(),
		}},
		{"Policy owners:", []*cobra.Command{c.policyCommand(), c.authorityCommand(), c.gatewayCommand()}},
		{"Checking:", []*cobra.Command{c.verifyCommand(), c.explainCommand(), c.auditCommand(), c.orderCommand(), c.benchCommand()}},
		{"Validator operators:", []*cobra.Command{c.initCommand(), c.genesisCommand(), c.joinCommand(), c.startCommand(), c.validatorCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, command := range group.commands {
			command.GroupID = group.title
			root.AddCommand(command)
		}
	}
	root.AddCommand(c.versionCommand())
	c.completeKeys(root)
	c.guardFlags(root)
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	command, err := root.ExecuteContextC(ctx)
	if err != nil && !c.started {
		c.json = c.json || wantsJSON(args)
		err = badInput(discreet(err)).withHint(fmt.Sprintf("see %q", command.CommandPath()+" --help"))
	}
	return c.exit(err)
}

// action marks where cobra's own checks end: any earlier error is bad usage.
func (c *cli) action(f func(ctx context.Context, args []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		c.started = true
		return f(command.Context(), args)
	}
}

// parent returns a command that only holds others.
func parent(name, short string, children ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{
		Use: name, Short: short, Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(children...)
	return command
}

// takes names the arguments of a command in the error for a wrong number.
func takes(names ...string) cobra.PositionalArgs {
	return func(command *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("%s is missing", names[len(args)])
		case len(args) > len(names):
			return fmt.Errorf("%s takes no argument %q", command.Name(), address.Shown(args[len(names)]))
		}
		return nil
	}
}

func required(command *cobra.Command, flags ...string) {
	for _, flag := range flags {
		if err := command.MarkFlagRequired(flag); err != nil {
			panic(err)
		}
	}
}

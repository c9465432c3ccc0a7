package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"runtime/pprof"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/lab/bench"
)

// benchWithin leaves some of ten minutes for a last pair that is slow.
const benchWithin = 570 * time.Second

func (c *cli) benchCommand() *cobra.Command {
	opts := bench.Options{IdleCommands: 12, Progress: c.progress}
	var profile string
	var command *cobra.Command
	command = &cobra.Command{
		Use:   "bench",
		Short: "Measure what an agent gets, and what fairness costs",
		Long: `Measure what an agent gets and what fairness costs, on real networks on this machine.

The part "client" uses the Go client: on a calm chain, over long links, and with a
validator dead or stalling. "sizes" does so with 7 and 16 validators. "fairness"
compares with a baseline: the same authorization, store and engine with the fair
layer off. "guarded" calls a stand-in API through a proxy and a gateway, beside two
plain reverse proxies. The systems take turns, and each ratio is the median over the pairs.
Without --pairs or --duration, a slow machine gets shorter runs, to end in about
ten minutes.`,
		Args: takes(),
		RunE: c.action(func(ctx context.Context, _ []string) (err error) {
			switch unknown := slices.IndexFunc(opts.Parts, func(part string) bool { return !slices.Contains(bench.Parts, part) }); {
			case unknown >= 0 || len(opts.Parts) == 0:
				return badInput(fmt.Errorf("--only takes %s", strings.Join(bench.Parts, ", ")))
			case opts.Pairs < 1 || opts.Pairs > bench.MaxPairs:
				return badInput(fmt.Errorf("--pairs must be between 1 and %d", bench.MaxPairs))
			case opts.Duration < bench.MinDuration || opts.Duration > bench.MaxDuration:
				return badInput(fmt.Errorf("--duration must be between %s and %s", bench.MinDuration, bench.MaxDuration))
			case opts.Commands < bench.MinCommands || opts.Commands > bench.MaxCommands:
				return badInput(fmt.Errorf("--commands must be between %d and %d", bench.MinCommands, bench.MaxCommands))
			}
			if profile != "" {
				stop, failure := startProfile(profile)
				if failure != nil {
					return badInput(failure)
				}
				defer func() { err = errors.Join(err, stop()) }()
			}
			if !command.Flags().Changed("pairs") && !command.Flags().Changed("duration") {
				opts.Within = benchWithin
			}
			report, err := bench.Run(ctx, opts)
			if err != nil {
				return err
			}
			return emit(c, report, benchText(report))
		}),
	}
	command.Flags().StringSliceVar(&opts.Parts, "only", bench.Parts, "the `parts` to run; the ratios of the others are then 0")
	command.Flags().IntVar(&opts.Pairs, "pairs", 5, "how often the systems take turns")
	command.Flags().DurationVar(&opts.Duration, "duration", 5*time.Second, "how long each run sends; half that on one budget")
	command.Flags().IntVar(&opts.Commands, "commands", 40000, "the most that each run sends")
	command.Flags().StringVar(&profile, "cpu-profile", "", "write a CPU profile, labelled by system, to this new `file`")
	return command
}

func startProfile(path string) (stop func() error, err error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return nil, err
	}
	return func() error {
		pprof.StopCPUProfile()
		return file.Close()
	}, pprof.StartCPUProfile(file)
}

func benchText(r *bench.Report) string {
	var ratios, rest strings.Builder
	fmt.Fprintf(&ratios, "%-36s %8s  range over %d pairs, with commands of %d bytes\n", "", "median", r.Pairs, r.CommandBytes)
	for _, name := range slices.Sorted(maps.Keys(r.Figures)) {
		f := r.Figures[name]
		if strings.HasSuffix(name, "_ratio") {
			fmt.Fprintf(&ratios, "%-36s %8.2f  %.2f to %.2f\n", name, f.Median, f.Min, f.Max)
		} else {
			fmt.Fprintf(&rest, "%-36s %8.0f  %.0f to %.0f\n", name, f.Median, f.Min, f.Max)
		}
	}
	return ratios.String() + "\n" + rest.String()
}

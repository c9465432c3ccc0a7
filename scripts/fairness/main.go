// Fairness races two agents over a latency matrix, prints how often the earlier
// one wins, and draws that as docs/fairness.svg shows it.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/lab/sim/reach"
)

const maxSource = 300

const usage = `usage: go run ./scripts/fairness [flags] MATRIX.csv

The matrix holds one-way milliseconds, from each row's region to each column's:

	from/to,Paris,Lima
	Paris,0,105
	Lima,104.5,0

It may have %d regions, %s and latencies up to %d ms.

`

func main() {
	trials := flag.Int("trials", 640, fmt.Sprintf("trials per point, at most %d", reach.MaxTrials))
	seed := flag.Uint64("seed", 1, "seed of the placements")
	svg := flag.String("svg", "", "`file` to draw the result in")
	source := flag.String("source", "", fmt.Sprintf("whom the drawing credits for the matrix, in at most %d characters", maxSource))
	flag.Usage = func() {
		fmt.Fprintf(os.Stderr, usage, reach.MaxRegions, userfile.Size(reach.MaxMatrixBytes), reach.MaxLatency.Milliseconds())
		flag.PrintDefaults()
	}
	flag.Parse()
	if flag.NArg() != 1 {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(flag.Arg(0), *svg, *source, reach.Options{Trials: *trials, Seed: *seed}); err != nil {
		exit{}.Fatalf("%v", err)
	}
}

func run(matrix, svg, source string, opts reach.Options) (err error) {
	switch {
	case opts.Trials < 1 || opts.Trials > reach.MaxTrials:
		return fmt.Errorf("-trials is %d, and must be between 1 and %d", opts.Trials, reach.MaxTrials)
	case svg != "" && !strings.HasSuffix(strings.ToLower(svg), ".svg"):
		return fmt.Errorf("-svg is %q, and must name a .svg file", svg)
	case svg != "" && strings.TrimSpace(source) == "":
		return errors.New("-svg needs -source, to credit the matrix in the caption")
	case utf8.RuneCountInString(source) > maxSource:
		return fmt.Errorf("-source is over the limit of %d characters", maxSource)
	}
	if opts.Matrix, err = reach.ReadMatrix(matrix); err != nil {
		return err
	}
	for _, ms := range []int{0, 10, 25, 50, 75, 100, 125, 150, 200} {
		opts.HeadStarts = append(opts.HeadStarts, time.Duration(ms)*time.Millisecond)
	}
	res := reach.Run(exit{}, opts, func(trials int) {
		if trials%100 == 0 {
			fmt.Fprintf(os.Stderr, "%d of %d trials\n", trials, opts.Trials)
		}
	})
	fmt.Print(res.Table())
	if svg == "" {
		return nil
	}
	return userfile.Replace(svg, res.SVG(source), 0o644)
}

// exit ends the program where a test would fail.
type exit struct{}

func (exit) Helper() {}

func (exit) Fatalf(format string, args ...any) {
	fmt.Fprintln(os.Stderr, "fairness:", fmt.Sprintf(format, args...))
	os.Exit(1)
}

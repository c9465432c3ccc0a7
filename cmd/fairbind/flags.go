package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fairbind/fairbind/internal/base/spelling"
)

var (
	// decisive flags name what a command acts on, so two values may be meant as both,
	// and are refused. For any other the last counts: a wrapper's defaults rely on that.
	decisive = []string{"action", "agent", "new-owner", "reservation", "resource", "resume"}
	// private flags may hold a secret, if only by mistake, so no message repeats them.
	private = []string{"data", "gateway", "header", "owner", "proxy-header"}
	// mayBeEmpty are the flags for which an empty value has a meaning.
	mayBeEmpty = []string{"data", "name", "peers", "rpc-laddr", "status-laddr"}

	namesAPath = regexp.MustCompile("`(file|folder)`")
	padded     = regexp.MustCompile(`^0+([0-9]+)$`)
)

// A carefulValue reads a flag as people write it, and notices what pflag passes over.
type carefulValue struct {
	pflag.Value
	cli   *cli
	flag  *pflag.Flag
	given []string
}

// guardFlags makes every flag of a command and of those below it careful.
func (c *cli) guardFlags(command *cobra.Command) {
	for _, flags := range []*pflag.FlagSet{command.PersistentFlags(), command.Flags()} {
		flags.VisitAll(func(flag *pflag.Flag) {
			if _, done := flag.Value.(*carefulValue); done || flag.NoOptDefVal != "" {
				return
			}
			flag.Value = &carefulValue{Value: flag.Value, cli: c, flag: flag}
			// The help knows these for zero only in pflag's own types.
			if flag.DefValue == "0s" || flag.DefValue == "[]" {
				flag.DefValue = ""
			}
		})
	}
	for _, child := range command.Commands() {
		c.guardFlags(child)
	}
}

func (v *carefulValue) Set(text string) (err error) {
	name := v.flag.Name
	switch {
	case len(v.given) == 0 || v.given[len(v.given)-1] == text || strings.Contains(v.flag.Usage, "(repeatable"):
	case slices.Contains(decisive, name):
		return errors.New("it is given twice, and takes one value")
	default:
		v.cli.doubt("--%s is given twice, and only the last counts", name)
	}
	v.given = append(v.given, text)
	switch {
	case slices.Contains(mayBeEmpty, name):
	case text == "":
		v.cli.doubt("--%s is empty; is a variable not set?", name)
	case strings.HasPrefix(text, "--"):
		v.cli.doubt("--%s takes the flag after it as its value; is a value missing?", name)
	}
	switch kind := v.Type(); {
	case kind == "duration":
		d, err := spelling.Duration(text)
		if err != nil {
			return err
		}
		text = d.String()
	case strings.Contains(kind, "int"):
		if n, ok := wholeNumber(text); ok {
			text = strconv.FormatInt(n, 10)
		}
	case namesAPath.MatchString(v.flag.Usage):
		text = expandHome(text)
	}
	return v.Value.Set(text)
}

// wholeNumber takes 0100 for a hundred, where the stock flags see octal.
func wholeNumber(text string) (int64, bool) {
	return spelling.Whole(padded.ReplaceAllString(text, "$1"))
}

// expandHome does for ~/ what no shell has: in --out=~/x, a unit file, or an MCP client's settings.
func expandHome(path string) string {
	rest, ok := strings.CutPrefix(path, "~/")
	user, noHome := os.UserHomeDir()
	if _, absent := os.Lstat(path); !ok || noHome != nil || absent == nil {
		return path
	}
	return filepath.Join(user, rest)
}

// discreet keeps the value of a private flag out of its error.
func discreet(err error) error {
	if e, ok := errors.AsType[*pflag.InvalidValueError](err); ok && slices.Contains(private, e.GetFlag().Name) {
		return fmt.Errorf("invalid argument for --%s: %w", e.GetFlag().Name, e.Unwrap())
	}
	return err
}

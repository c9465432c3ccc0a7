package main

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
)

func TestFlagsAsPeopleWriteThem(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	var (
		c       cli
		command cobra.Command
		size    byteSize
		amount  uint64
	)
	flags := command.Flags()
	count, age, out := flags.Int("count", 0, ""), flags.Duration("age", 0, ""), flags.String("out", "", "a `file`")
	flags.Var(&size, "size", "")
	amountFlag(&command, &amount, "amount", "")
	c.guardFlags(&command)
	err := flags.Parse([]string{"--count", "0100", "--age", "1d", "--out=~/a", "--size", "10MB", "--amount", "1e+06", "--amount", "1e+06"})
	if err != nil || len(c.doubts) > 0 || *count != 100 || *age != 24*time.Hour || *out != filepath.Join(home, "a") || size != 1e7 || amount != 1e6 {
		t.Errorf("got %d %s %s %d %d, with %v and %q", *count, *age, *out, size, amount, err, c.doubts)
	}
	if help := flags.FlagUsages(); strings.Contains(help, "default 0s") {
		t.Errorf("the help has an empty default:\n%s", help)
	}
	for text, want := range map[string]byteSize{"512": 512, "64 KiB": 64 << 10, "1Gi": 1 << 30, "4.194304e+06": 4 << 20, "64M": 0, "1.5MiB": 0, "-1": 0, "9999999999GiB": 0} {
		if size = 0; (size.Set(text) == nil) != (want > 0) || size != want {
			t.Errorf("the size %s is read as %d", text, size)
		}
	}
}

// Each of these ends at the missing key or client.toml at the latest.
func TestCommandLinesThatCannotMeanWhatWasMeant(t *testing.T) {
	t.Setenv("FAIRBIND_HOME", t.TempDir())
	const call = "call --key k --authority http://127.0.0.1:1 --policy p http://127.0.0.1:1/a "
	for line, want := range map[string]string{
		call + "--resource a --resource b":                    `"--resource" flag: it is given twice`,
		call + "--max-cost 5 --max-cost 500":                  "warning: --max-cost is given twice",
		call + "--amount 1 --amount 2":                        "warning: --amount is given twice",
		call + "--resume " + strings.Repeat("0", 64):          "no command has the id zero",
		call + "--timeout 1s --timeout 2s":                    "warning: --timeout is given twice, and only the last counts",
		call + "--receipt=":                                   "warning: --receipt is empty",
		call + "--resource --fail":                            "warning: --resource takes the flag after it",
		call + "-H Authorization=hunter2":                     "no colon",
		"reserve g --key alice --key bob":                     "warning: --key is given twice",
		"policy grant p --agent a --agent b --resource r":     `"--agent" flag: it is given twice`,
		"mcp --key k --gateway http://127.0.0.1:1/?k=hunter2": "without a query",
		"status 00 https://me:hunter2@127.0.0.1:1":            "takes no argument",

		"gateway --id g --policy p --upstream http://127.0.0.1:1 --pass-header X-Key:hunter2": "by its name alone",
	} {
		var out strings.Builder
		if code := run(t.Context(), strings.Fields(line), &out, &out); code != exitBadInput || !strings.Contains(out.String(), want) || strings.Contains(strings.ToLower(out.String()), "hunter2") {
			t.Errorf("%s: exit %d with %q, want %q", line, code, out.String(), want)
		}
	}
}

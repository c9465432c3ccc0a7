package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/state/store"
	"github.com/fairbind/fairbind/internal/validator/founding"
)

// version is set by scripts/release.sh. Other builds have the module's.
var version string

// formats are the newest that this build reads. A test holds the plain numbers
// to the unexported constants that they repeat.
var formats = map[string]int{
	"store": store.Format, "card": founding.CardFormat, "call": gatewayapi.Format,
	"journal": 1, "snapshot": 1, "genesis": 2, "envelope": 1, "grant": 2, "receipt": 2, "key": 1,
}

type buildInfo struct {
	Version string `json:"version"`
	Commit  string `json:"commit"`
	Go      string `json:"go"`
	// CometBFT is the module's version. The library's own constant lags behind.
	CometBFT string `json:"cometbft"`
	// Protocol is the newest that this build supports. It runs earlier ones too.
	Protocol int            `json:"protocol"`
	Formats  map[string]int `json:"formats"`
}

func describeBuild() buildInfo {
	b := buildInfo{Version: version, Commit: "unknown", Go: runtime.Version(), Protocol: authz.NewestProtocol, Formats: formats}
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return b
	}
	b.Version = cmp.Or(version, info.Main.Version)
	for _, module := range info.Deps {
		if module.Path == "github.com/cometbft/cometbft" {
			b.CometBFT = cmp.Or(module.Replace, module).Version
		}
	}
	var modified string
	for _, s := range info.Settings {
		switch {
		case s.Key == "vcs.revision":
			b.Commit = s.Value
		case s.Key == "vcs.modified" && s.Value == "true":
			modified = "+dirty"
		}
	}
	b.Commit += modified
	return b
}

func (c *cli) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version, and the formats that it reads",
		Args:  takes(),
		RunE: c.action(func(context.Context, []string) error {
			b := describeBuild()
			var list []string
			for _, name := range slices.Sorted(maps.Keys(b.Formats)) {
				list = append(list, fmt.Sprint(name, " ", b.Formats[name]))
			}
			return emit(c, b, fields("fairbind", b.Version, "commit", b.Commit, "go", b.Go, "cometbft", b.CometBFT,
				"protocol", shown(b.Protocol), "formats", strings.Join(list, ", ")))
		}),
	}
}

// completeKeys has the shell offer the home's keys for every --key below command.
func (c *cli) completeKeys(command *cobra.Command) {
	for _, child := range command.Commands() {
		c.completeKeys(child)
	}
	// This fails for a command without the flag, or with a completion of its own.
	_ = command.RegisterFlagCompletionFunc("key", func(_ *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
		names, _ := keyring.List(c.home()) // the command itself will name the fault
		return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) }), cobra.ShellCompDirectiveNoFileComp
	})
}

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	stdlog "log"
	"maps"
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/tomlfile"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/validator/engine"
	"github.com/fairbind/fairbind/internal/validator/founding"
	"github.com/fairbind/fairbind/internal/validator/node"
)

// settingFlags are short for --set.
var settingFlags = []struct{ name, key, help string }{
	{"p2p-laddr", "p2p.laddr", "`address` to listen on for nodes"},
	{"rpc-laddr", "rpc.laddr", "`address` to listen on for agents"},
	{"peers", "p2p.persistent_peers", "nodes to dial, as `ID@HOST:PORT,...`"},
	{"log-format", "log_format", "`format` of the log: plain or json"},
	{"log-level", "log_level", "a `level`, or one for each module, as in app:info,*:error"},
}

type startFlags struct {
	command *cobra.Command
	sets    []string
	abci    string
}

func (c *cli) startCommand() *cobra.Command {
	f := new(startFlags)
	f.command = &cobra.Command{
		Use:   "start",
		Short: "Run the node in the home folder, until interrupted",
		Long: `Run the node in the home folder, until interrupted. It prints "ready" on stdout,
and logs to stderr.

Flags override the environment, which overrides HOME/config/config.toml. The
setting rpc.laddr is FAIRBIND_RPC_LADDR in the environment.`,
		Args: func(command *cobra.Command, args []string) error {
			c.chooseLogFormat(f)
			return takes()(command, args)
		},
		RunE: c.action(func(ctx context.Context, _ []string) error { return c.start(ctx, f) }),
	}
	f.command.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		c.chooseLogFormat(f)
		return err
	})
	flags := f.command.Flags()
	for _, flag := range settingFlags {
		flags.String(flag.name, "", flag.help+" ("+flag.key+")")
	}
	flags.StringArrayVar(&f.sets, "set", nil, "any setting, as `key=value` (repeatable)")
	flags.StringVar(&f.abci, "abci", "", "serve the application alone at this `address`, to a cometbft binary with the same home")
	_ = f.command.RegisterFlagCompletionFunc("set", func(_ *cobra.Command, _ []string, prefix string) (keys []string, _ cobra.ShellCompDirective) {
		for _, key := range founding.SettingKeys() {
			if strings.HasPrefix(key, prefix) {
				keys = append(keys, key+"=")
			}
		}
		return keys, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}) // the flag exists, and has no other completion
	return f.command
}

// settings returns what the command line sets, as far as it can be read, and
// the first mistake in it.
func (f *startFlags) settings() (set map[string]string, err error) {
	set, known := map[string]string{}, founding.SettingKeys()
	pairs := slices.Clone(f.sets)
	for _, flag := range settingFlags {
		if given := f.command.Flags().Lookup(flag.name); given.Changed {
			pairs = append(pairs, flag.key+"="+given.Value.String())
		}
	}
	for _, pair := range pairs {
		key, value, found := strings.Cut(pair, "=")
		if key == "p2p.laddr" || key == "rpc.laddr" {
			value = address.WithScheme(value)
		}
		switch earlier, repeated := set[key]; {
		case !found:
			err = cmp.Or(err, fmt.Errorf("--set %.80q is not key=value", pair))
		case !slices.Contains(known, key):
			err = cmp.Or(err, fmt.Errorf("--set: unknown setting %.80q", key))
		case repeated && earlier != value:
			err = cmp.Or(err, fmt.Errorf("the command line sets %s twice, to %.80q and to %.80q", key, earlier, value))
		}
		set[key] = value
	}
	if !f.command.Flags().Changed("abci") {
		return set, err
	}
	if _, bad := address.Parse(f.abci); bad != nil {
		err = cmp.Or(err, fmt.Errorf("--abci: %w", bad))
	}
	for _, key := range slices.Sorted(maps.Keys(set)) {
		if !strings.HasPrefix(key, "app.") && !strings.HasPrefix(key, "log_") {
			err = cmp.Or(err, fmt.Errorf("--abci leaves %s to the cometbft process: set it in config.toml", key))
		}
	}
	return set, err
}

func (c *cli) start(ctx context.Context, f *startFlags) error {
	set, err := f.settings()
	if err != nil {
		return badInput(err)
	}
	settings, err := config.LoadSettings(c.home(), set)
	if errors.Is(err, fs.ErrNotExist) {
		return badInput(err).withHint(`"fairbind init" makes a node's home`)
	}
	if err != nil {
		return badInput(err)
	}
	c.notes(tomlfile.Doubts(config.SettingsFile(c.home())))
	// These are no error, as Kubernetes makes up such names for its services.
	for _, name := range founding.UnknownVariables(os.Environ()) {
		c.notes([]string{name + " in the environment is not a setting, and is ignored"})
	}
	logs := c.stderr
	if lines, ok := logs.(jsonLines); ok {
		logs = lines.out
	}
	limitMemory()
	running, err := node.Start(node.Options{Settings: settings, Log: logs, Build: node.Fair, ABCI: f.abci, Abort: ctx.Done()})
	if _, bad := errors.AsType[engine.SetupError](err); bad {
		return badInput(err)
	} else if errors.Is(err, engine.ErrAborted) {
		return nil
	} else if err != nil {
		return err
	}
	ready := struct {
		Status string `json:"status"`
		RPC    string `json:"rpc,omitzero"`
		ABCI   string `json:"abci,omitzero"`
		Page   string `json:"page,omitzero"`
	}{Status: "ready", ABCI: f.abci}
	line := "ready: ABCI at " + f.abci
	if f.abci == "" {
		ready.RPC = settings.RPC.ListenAddress
		line = "ready: RPC at " + cmp.Or(ready.RPC, "no address")
	}
	if url := running.StatusURL(); url != "" && f.abci == "" {
		ready.Page, line = url, line+", web page at "+url
	} else if url != "" {
		line += ", metrics at " + url + "/metrics"
	}
	if err = emit(c, ready, line+"\n"); err == nil {
		select {
		case <-ctx.Done():
		case <-running.Done():
		}
	}
	return errors.Join(err, running.Stop())
}

var jsonLogSetting = regexp.MustCompile(`(?m)^\s*log_format\s*=\s*["']json["']`)

// chooseLogFormat turns all of stderr into JSON if the logs are. It must work
// when the settings do not load, as that is the error to be logged.
func (c *cli) chooseLogFormat(f *startFlags) {
	set, _ := f.settings() // start reports the mistake
	format := cmp.Or(set["log_format"], os.Getenv("FAIRBIND_LOG_FORMAT"))
	if s, err := config.LoadSettings(c.home(), set); err == nil {
		format = s.LogFormat
	} else if file, _ := userfile.Read(config.SettingsFile(c.home()), 1<<20); format == "" && jsonLogSetting.Match(file) {
		format = cmtconfig.LogFormatJSON
	}
	if format == cmtconfig.LogFormatJSON {
		c.stderr = jsonLines{c.stderr}
		// Libraries write to the standard logger.
		stdlog.SetFlags(0)
		stdlog.SetOutput(c.stderr)
	}
}

// jsonLines makes a log record of each write.
type jsonLines struct{ out io.Writer }

func (j jsonLines) Write(text []byte) (int, error) {
	logger, message := log.NewTMJSONLogger(j.out).With("module", "main"), strings.TrimSpace(string(text))
	if strings.HasPrefix(message, "hint: ") || strings.HasPrefix(message, "note: ") {
		logger.Info(message)
	} else {
		logger.Error(strings.TrimPrefix(message, "error: "))
	}
	return len(text), nil
}

// limitMemory keeps the collector from doubling the store's large buffers. The
// limit is soft, and GOMEMLIMIT overrides it.
func limitMemory() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(384 << 20)
	}
}

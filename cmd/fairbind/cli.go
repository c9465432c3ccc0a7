package main

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/tomlfile"
)

// cli is the state of one run: the flags that commands share, and the output.
type cli struct {
	stdout, stderr io.Writer

	homeFlag string
	json     bool
	nodes    []string
	timeout  time.Duration
	keyName  string

	// doubts are about the command line, and wait until the format of stderr is known.
	doubts []string

	started, emitted bool
	// savesReceipt needs a proof under a header.
	savesReceipt bool
}

func (c *cli) doubt(format string, args ...any) {
	c.doubts = append(c.doubts, fmt.Sprintf(format, args...))
}

func (c *cli) home() string {
	if home := cmp.Or(c.homeFlag, expandHome(os.Getenv("FAIRBIND_HOME"))); home != "" {
		return home
	}
	user, _ := os.UserHomeDir() // without one, the working folder serves
	return filepath.Join(user, ".fairbind")
}

// chainFlags adds the flags of a command that talks to the chain.
func (c *cli) chainFlags(command *cobra.Command) {
	command.Flags().StringArrayVar(&c.nodes, "node", nil, "send to this RPC `URL`, not to all in client.toml (repeatable)")
	command.Flags().DurationVar(&c.timeout, "timeout", 0, "how long to wait for the chain (default from client.toml, or 30s)")
}

func (c *cli) keyFlag(command *cobra.Command, whose string) {
	command.Flags().StringVar(&c.keyName, "key", "", "`name` of the "+whose+" key")
	required(command, "key")
}

func (c *cli) key() (ed25519.PrivateKey, error) {
	key, err := keyring.Load(c.home(), c.keyName)
	if err != nil {
		return nil, badInput(err)
	}
	return key, nil
}

func (c *cli) clientConfig() (client.Config, error) {
	// This is client.LoadConfig, with early confirmation unless it is turned off.
	config := client.Config{Early: true}
	err := tomlfile.Load(filepath.Join(c.home(), "client.toml"), nil, &config)
	if errors.Is(err, fs.ErrNotExist) {
		return config, badInput(err).withHint(`"fairbind testnet" writes one; for a real network, get it from an operator`)
	}
	if err != nil {
		return config, badInput(err)
	}
	c.warn(tomlfile.Doubts(filepath.Join(c.home(), "client.toml"))...)
	c.warn(tomlfile.Misspelt[client.Config](os.Environ())...)
	if len(c.nodes) > 0 {
		config.SendTo = c.nodes
	}
	config.Timeout, config.Early = cmp.Or(c.timeout, config.Timeout), config.Early && !c.savesReceipt
	return config, nil
}

func (c *cli) client() (*client.Client, error) {
	config, err := c.clientConfig()
	if err != nil {
		return nil, err
	}
	chain, err := client.New(config)
	if err != nil {
		return nil, badInput(err)
	}
	return chain, nil
}

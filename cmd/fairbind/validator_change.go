package main

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/validator/govern"
)

func offlineFlag(command *cobra.Command, offline *bool) {
	command.Flags().BoolVar(offline, "offline", false, "do not ask the chain, and so check and warn of nothing")
}

func changeError(err error) error {
	refusal, ok := errors.AsType[*govern.Refusal](err)
	switch {
	case !ok:
		return badInput(err)
	case refusal.Outcome == authz.Conflict:
		return refused(err).withHint(`see "fairbind validator list", and make a new change if one is still needed`)
	}
	return refused(err)
}

// openChange returns no client and no state if offline.
func (c *cli) openChange(ctx context.Context, path string, offline bool) (*govern.Change, *client.Client, *govern.State, error) {
	change, err := govern.Read(path)
	if err != nil {
		return nil, nil, nil, badInput(err)
	}
	if offline {
		return change, nil, nil, nil
	}
	chain, now, err := c.governance(ctx)
	if err == nil && chain.ChainID() != change.ChainID() {
		err = badInput(fmt.Errorf("the change is for chain %q, not %q", change.ChainID(), chain.ChainID()))
	}
	return change, chain, now, err
}

func (c *cli) showChangeCommand() *cobra.Command {
	var offline bool
	command := &cobra.Command{
		Use: "show FILE", Short: "Say in plain words what a change does, and who has signed it", Args: takes("the change file"),
		RunE: c.action(func(ctx context.Context, args []string) error {
			change, _, now, err := c.openChange(ctx, args[0], offline)
			if err != nil {
				return err
			}
			summary, err := change.Summarize(now)
			if err != nil {
				return changeError(err)
			}
			return emit(c, summary, plain(summary.String()))
		}),
	}
	offlineFlag(command, &offline)
	c.chainFlags(command)
	return command
}

func (c *cli) signChangeCommand() *cobra.Command {
	var signers admins
	var offline bool
	command := &cobra.Command{
		Use: "sign FILE --key NAME", Short: "Show a change, and add your signature to its file", Args: takes("the change file"),
		RunE: c.action(func(ctx context.Context, args []string) error {
			change, _, now, err := c.openChange(ctx, args[0], offline)
			if err != nil {
				return err
			}
			if err := c.signChange(ctx, change, now, signers); err != nil {
				return err
			}
			return c.saveChange(change, now, args[0], func(path string, data []byte) error { return userfile.Replace(path, data, 0o644) })
		}),
	}
	signers.flags(command)
	required(command, "key")
	offlineFlag(command, &offline)
	c.chainFlags(command)
	return command
}

func (c *cli) submitChangeCommand() *cobra.Command {
	var signers admins
	command := &cobra.Command{
		Use: "submit FILE", Short: "Send a change that enough admins have signed", Args: takes("the change file"),
		RunE: c.action(func(ctx context.Context, args []string) error {
			change, chain, now, err := c.openChange(ctx, args[0], false)
			if err != nil {
				return err
			}
			if err := c.checkUpgrade(ctx, change, now, false); err != nil {
				return err
			}
			if err := c.signChange(ctx, change, now, signers); err != nil {
				return err
			}
			return c.submitChange(ctx, chain, change, now)
		}),
	}
	signers.flags(command)
	c.chainFlags(command)
	return command
}

// admins are the local keys that sign a change.
type admins struct {
	names []string
	yes   bool
}

func (a *admins) flags(command *cobra.Command) {
	command.Flags().StringArrayVar(&a.names, "key", nil, "sign with the admin key of this `name` (repeatable)")
	command.Flags().BoolVar(&a.yes, "yes", false, "on a terminal, sign without asking")
}

// signChange shows a change before any key signs it. now is nil if offline.
func (c *cli) signChange(ctx context.Context, change *govern.Change, now *govern.State, signers admins) error {
	summary, err := change.Summarize(now)
	if err != nil {
		return changeError(err)
	}
	var keys []ed25519.PrivateKey
	for _, name := range signers.names {
		key, err := keyring.Load(c.home(), name)
		if err != nil {
			return badInput(err)
		}
		if now != nil {
			if err := govern.CheckAdmin(now, key[ed25519.SeedSize:]); err != nil {
				return refused(fmt.Errorf("%w (key %q)", err, name))
			}
		}
		keys = append(keys, key)
	}
	c.progress(plain(strings.TrimSuffix(summary.String(), "\n")))
	if len(keys) > 0 && !signers.yes && isatty.IsTerminal(os.Stdin.Fd()) && !c.confirm(ctx, "Sign it? [y/N]") {
		return errors.New("the change was not signed")
	}
	for _, key := range keys {
		if err := change.Sign(key); err != nil {
			return badInput(err)
		}
	}
	return nil
}

func (c *cli) confirm(ctx context.Context, question string) bool {
	c.progress(question)
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // no answer is a no
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		return answer == "y" || answer == "yes"
	case <-ctx.Done():
		return false
	}
}

func (c *cli) saveChange(change *govern.Change, now *govern.State, path string, write func(path string, data []byte) error) error {
	summary, err := change.Summarize(now)
	if err != nil {
		return changeError(err)
	}
	data, err := change.Encode()
	if err != nil {
		return err
	}
	if err := write(path, data); errors.Is(err, fs.ErrExist) {
		return badInput(err).withHint("it may hold signatures: name another file, or remove this one")
	} else if err != nil {
		return err
	}
	count, next := fmt.Sprint(len(summary.Signers)), ""
	if now != nil {
		count, next = fmt.Sprintf("%s of the %d needed", count, summary.Threshold), `an admin runs "fairbind validator sign" on the file`
		if len(summary.Signers) >= int(summary.Threshold) {
			next = `anyone runs "fairbind validator submit" on the file`
		}
	}
	return emit(c, struct {
		File string `json:"file"`
		govern.Summary
	}{path, summary}, fields("file", path, "signatures", count, "next", next))
}

func (c *cli) submitChange(ctx context.Context, chain *client.Client, change *govern.Change, now *govern.State) error {
	tx, err := change.Tx(now)
	if err != nil {
		return refused(err).withHint(`other admins sign the file that --out writes, with "fairbind validator sign"`)
	}
	summary, err := change.Summarize(now)
	if err != nil {
		return err
	}
	result, err := chain.Submit(ctx, tx)
	if err != nil {
		return err
	}
	if !result.Outcome.OK() {
		return c.report(result, "")
	}
	return emit(c, struct {
		client.Result
		govern.Summary
	}{result, summary}, resultText(result))
}

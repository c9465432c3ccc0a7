package main

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/internal/base/keyring"
)

type keyInfo struct {
	Name      string `json:"name"`
	PublicKey string `json:"public_key"`
}

func describeKey(name string, key ed25519.PrivateKey) keyInfo {
	return keyInfo{name, hex.EncodeToString(key[ed25519.SeedSize:])}
}

func (c *cli) keyCommand() *cobra.Command {
	one := func(use, short string, get func(home, name string) (ed25519.PrivateKey, error)) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: takes("the key's name"), RunE: c.action(func(_ context.Context, args []string) error {
			key, err := get(c.home(), args[0])
			if errors.Is(err, fs.ErrPermission) {
				return err
			}
			if err != nil {
				return badInput(err)
			}
			info := describeKey(args[0], key)
			return emit(c, info, info.PublicKey+"\n")
		})}
	}
	return parent("key", "Make and show keys",
		one("new NAME", "Make a key, and print its public part", keyring.New),
		one("show NAME", "Print a key's public part", keyring.Load),
		c.apiKeyCommand(),
		&cobra.Command{Use: "list", Short: "List the keys", Args: takes(), RunE: c.action(c.listKeys)},
	)
}

func (c *cli) listKeys(context.Context, []string) error {
	names, err := keyring.List(c.home())
	if err != nil {
		return err
	}
	out, text := struct {
		Keys []keyInfo `json:"keys"`
	}{[]keyInfo{}}, ""
	for _, name := range names {
		key, err := keyring.Load(c.home(), name)
		if err != nil {
			return badInput(err)
		}
		info := describeKey(name, key)
		out.Keys, text = append(out.Keys, info), text+fields(name, info.PublicKey)
	}
	return emit(c, out, text)
}

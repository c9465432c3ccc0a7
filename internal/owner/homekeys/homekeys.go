// Package homekeys lets a policy file list agents and gateways by name alone, and finds
// their keys in a home. Only a policy that the home has adopted is read that way: to any
// other, a missing key is a mistake and no gateway is ever added.
package homekeys

import (
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

// Owner names the key that publishes an adopted policy.
const Owner = "owner"

// A Home is the folder of keys.
type Home string

func (h Home) mark(policy string) string { return filepath.Join(string(h), "up", policy) }

// Adopt has Load and Parse complete the policy's file from now on.
func (h Home) Adopt(policy string) error {
	return userfile.Replace(h.mark(policy), []byte("This policy's file may leave its keys to this home.\n"), 0o600)
}

// Adopted reports whether Adopt has been called for a policy.
func (h Home) Adopted(policy string) bool {
	_, err := os.Stat(h.mark(policy))
	return err == nil
}

// Load is policyfile.Load, with the keys of an adopted policy filled in.
func (h Home) Load(path string) (*policyfile.File, error) {
	return policyfile.LoadWith(path, h.existing)
}

// Parse is Load for a file in memory.
func (h Home) Parse(path string, text []byte) (*policyfile.File, error) {
	return policyfile.ParseWith(path, text, h.existing)
}

func (h Home) existing(policy string) policyfile.KeyOf {
	if !h.Adopted(policy) {
		return nil
	}
	return func(role, name string) (ed25519.PublicKey, error) {
		return public(keyring.Load(string(h), keyName(role, name)))
	}
}

// Complete is Parse for any policy, and makes the keys that are missing. It makes none
// for a file that is invalid, or that accept refuses.
func (h Home) Complete(path string, text []byte, accept func(*policyfile.File) error) (*policyfile.File, error) {
	parse := func(get func(name string) (ed25519.PrivateKey, error)) (*policyfile.File, error) {
		return policyfile.ParseWith(path, text, func(string) policyfile.KeyOf {
			return func(role, name string) (ed25519.PublicKey, error) { return public(get(keyName(role, name))) }
		})
	}
	missing := false
	file, err := parse(func(name string) (ed25519.PrivateKey, error) {
		key, err := keyring.Load(string(h), name)
		if errors.Is(err, fs.ErrNotExist) {
			missing = true
			_, key, err = ed25519.GenerateKey(nil)
		}
		return key, err
	})
	if err == nil {
		err = accept(file)
	}
	switch {
	case err != nil:
		return nil, err
	case missing:
		return parse(h.Ensure)
	}
	return file, nil
}

// Ensure returns the key of that name, which it makes if there is none.
func (h Home) Ensure(name string) (ed25519.PrivateKey, error) {
	key, err := keyring.Load(string(h), name)
	if errors.Is(err, fs.ErrNotExist) {
		return keyring.New(string(h), name)
	}
	return key, err
}

// A Key is one of a home's.
type Key struct {
	Name    string
	Private ed25519.PrivateKey
}

// Held returns those of a file's agents or gateways whose private keys the home has,
// under whatever name. A damaged key file counts as none.
func (h Home) Held(listed map[string]ed25519.PublicKey) (map[string]Key, error) {
	names, err := keyring.List(string(h))
	if err != nil {
		return nil, err
	}
	keys, held := map[string]Key{}, map[string]Key{}
	for _, name := range names {
		if key, err := keyring.Load(string(h), name); err == nil {
			keys[string(key[ed25519.SeedSize:])] = Key{name, key}
		}
	}
	for name, public := range listed {
		if key, ok := keys[string(public)]; ok {
			held[name] = key
		}
	}
	return held, nil
}

// keyName is the name itself, if a key can have it. It is not for an agent to be the
// owner, the chain's admin or the gateway just by its name.
func keyName(role, name string) string {
	taken := []string{Owner, "admin"}
	if role == policyfile.RoleAgent {
		taken = append(taken, policyfile.DefaultGateway)
	}
	if keyring.ValidName(name) && !slices.Contains(taken, strings.ToLower(name)) {
		return name
	}
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("%s-%x", role, sum[:8])
}

func public(key ed25519.PrivateKey, err error) (ed25519.PublicKey, error) {
	if err != nil {
		return nil, err
	}
	return ed25519.PublicKey(key[ed25519.SeedSize:]), nil
}

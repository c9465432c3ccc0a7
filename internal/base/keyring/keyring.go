// Package keyring keeps named Ed25519 keys in HOME/keys/NAME.key. The files
// are not encrypted: their mode, 0600, is all that protects them.
package keyring

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

const (
	subdir    = "keys"
	extension = ".key"
)

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// New generates a key and stores it durably. If the name is taken, the old
// key stays and the error matches [fs.ErrExist].
func New(home, name string) (ed25519.PrivateKey, error) {
	path, err := keyPath(home, name)
	if err != nil {
		return nil, err
	}
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, fmt.Errorf("generating key %q: %w", name, err)
	}
	err = userfile.Create(path, encode(key))
	if errors.Is(err, fs.ErrExist) {
		return nil, &nameError{fs.ErrExist, fmt.Sprintf("key %q already exists in %q, and keys are never overwritten; choose another name", name, filepath.Dir(path))}
	}
	if err != nil {
		return nil, err
	}
	return key, nil
}

// Load returns the named key. If there is none, the error matches
// [fs.ErrNotExist].
func Load(home, name string) (ed25519.PrivateKey, error) {
	path, err := keyPath(home, name)
	if err != nil {
		return nil, err
	}
	text, err := userfile.Read(path, maxFileBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, &nameError{fs.ErrNotExist, fmt.Sprintf("no key %q in %q; run `fairbind key new %s` to make one", name, filepath.Dir(path), name)}
	}
	if err != nil {
		return nil, err
	}
	key, err := decode(text)
	if err != nil {
		return nil, userfile.InFile(path, err)
	}
	return key, nil
}

// List returns the sorted names of the keys in home, without opening them.
// A home that does not exist has none.
func List(home string) ([]string, error) {
	entries, err := os.ReadDir(filepath.Join(home, subdir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("listing keys: %w", err)
	}
	names := []string{}
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), extension); ok && validName.MatchString(name) && !entry.IsDir() {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names, nil
}

// ValidName reports whether a key can have that name.
func ValidName(name string) bool { return validName.MatchString(name) }

func keyPath(home, name string) (string, error) {
	if !validName.MatchString(name) {
		return "", fmt.Errorf("invalid key name %q: use 1 to 64 ASCII letters, digits, '.', '_' or '-', starting with a letter or digit", name)
	}
	return filepath.Join(home, subdir, name+extension), nil
}

// A nameError matches an io/fs error without repeating its text.
type nameError struct {
	kind    error
	message string
}

func (e *nameError) Error() string { return e.message }
func (e *nameError) Unwrap() error { return e.kind }

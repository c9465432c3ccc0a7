package keyring

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Test 1 of RFC 8032, section 7.1.
const (
	seed   = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60"
	public = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
	stored = `{"format":1,"public_key":"` + public + `","seed":"` + seed + `"}` + "\n"
)

func TestKeysAreKeptAndNeverOverwritten(t *testing.T) {
	home := filepath.Join(t.TempDir(), "home")
	if names, err := List(home); err != nil || len(names) != 0 {
		t.Errorf("a new home lists %q, %v", names, err)
	}
	if _, err := Load(home, "a"); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "`fairbind key new a`") {
		t.Errorf("a missing key: %v", err)
	}
	for _, name := range []string{"a-b", "a"} {
		key, err := New(home, name)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := New(home, name); !errors.Is(err, fs.ErrExist) {
			t.Errorf("a taken name: %v", err)
		}
		if got, err := Load(home, name); err != nil || !got.Equal(key) {
			t.Errorf("key %q did not load back: %v", name, err)
		}
	}
	if names, err := List(home); err != nil || !slices.Equal(names, []string{"a", "a-b"}) {
		t.Errorf("List = %q, %v", names, err)
	}
}

func TestInvalidNamesTouchNothing(t *testing.T) {
	home := t.TempDir()
	for _, name := range []string{"", "..", "../a", "a/b", `a\b`, ".a", "-a", "a\n", "é", strings.Repeat("a", 65)} {
		if _, err := New(home, name); err == nil {
			t.Errorf("New accepted %q", name)
		}
		if _, err := Load(home, name); err == nil || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("Load(%q): %v", name, err)
		}
	}
	if entries, _ := os.ReadDir(home); len(entries) != 0 {
		t.Errorf("left %v", entries)
	}
}

func TestKeyFile(t *testing.T) {
	if key, err := decode([]byte(stored)); err != nil || string(encode(key)) != stored {
		t.Fatalf("the stored form changed: %v", err)
	}
	for text, want := range map[string]string{
		"":                                     "not valid JSON",
		stored[:120]:                           "not valid JSON",
		"null":                                 `no valid "format"`,
		`{"format":2,"seed":{}}`:               "upgrade fairbind",
		strings.Replace(stored, "7f60", "", 1): "not 64 hex digits",
		strings.Replace(stored, "7f60", "7f61", 1): "does not match the seed",
	} {
		_, err := decode([]byte(text))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), seed[:8]) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestParsePublic(t *testing.T) {
	for _, text := range []string{public, strings.ToUpper(public), " " + public + "\n"} {
		if key, err := ParsePublic(text); err != nil || hex.EncodeToString(key) != public {
			t.Errorf("ParsePublic(%q) = %x, %v", text, key, err)
		}
	}
	zeros := strings.Repeat("00", 31)
	for text, want := range map[string]string{
		public[1:]:                             "63 characters",
		"g" + public[1:]:                       "not hex digits",
		"é" + public[1:]:                       "not hex digits",
		"02" + zeros:                           "not an Ed25519 curve point",
		"f0" + strings.Repeat("ff", 30) + "7f": "not an Ed25519 curve point", // y = p + 3
		"01" + zeros:                           "small order",
		"00" + zeros:                           "small order",
	} {
		if _, err := ParsePublic(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

package userfile

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantFile(t *testing.T, path, want string, perm fs.FileMode) {
	t.Helper()
	got, err := os.ReadFile(path)
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	if string(got) != want || info.Mode() != perm {
		t.Errorf("%s holds %.20q with mode %v, want %.20q with %v", path, got, info.Mode(), want, perm)
	}
}

func TestRead(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("ok", []byte("a\r\nb"), 0o600))
	must(t, os.WriteFile("latin", []byte("a\n\xe9"), 0o600))
	if got, err := Read("ok", 4); err != nil || string(got) != "a\nb" {
		t.Errorf("a file at the limit: %q, %v", got, err)
	}
	_, err := Read("ok", 3)
	wantError(t, err, `"ok": it is larger than the limit of 3 bytes`)
	_, err = Read("latin", 9)
	wantError(t, err, "latin:2: byte 0xe9")
	_, err = Read(".", 9)
	wantError(t, err, "is a directory")
	if _, err = Read("missing", 9); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
}

func TestRacingCreatesHaveOneWinner(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "home", "keys")
	path := filepath.Join(dir, "secret")
	content := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 1<<16) }
	errs := make([]error, 8)
	var wg sync.WaitGroup
	for i := range errs {
		wg.Go(func() { errs[i] = Create(path, content(i)) })
	}
	wg.Wait()
	winners := 0
	for i, err := range errs {
		if err == nil {
			winners++
			wantFile(t, path, string(content(i)), 0o600)
		} else if !errors.Is(err, fs.ErrExist) {
			t.Error(err)
		}
	}
	entries, err := os.ReadDir(dir)
	must(t, err)
	info, err := os.Stat(dir)
	must(t, err)
	if winners != 1 || len(entries) != 1 || info.Mode().Perm() != 0o700 {
		t.Errorf("%d winners, %d files, directory mode %v", winners, len(entries), info.Mode())
	}
}

func TestOnlyReplaceFollowsLinks(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.Symlink("target", "link"))
	if err := Create("link", nil); !errors.Is(err, fs.ErrExist) {
		t.Errorf("creating over a dangling link: %v", err)
	}
	must(t, Replace("target", []byte("old"), 0o600))
	must(t, Replace("link", []byte("new"), 0o644))
	wantFile(t, "target", "new", 0o644)
}

func TestWritesRefuseDirectories(t *testing.T) {
	t.Chdir(t.TempDir())
	wantError(t, Replace(".", nil, 0o600), "not a regular file")
	wantError(t, Create("new/", nil), "no file name")
}

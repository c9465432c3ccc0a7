package userfile

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestAFollowedFileIsReadAgainWhenItChanges(t *testing.T) {
	dir := t.TempDir()
	path, old := filepath.Join(dir, "secret"), time.Now().Add(-time.Hour)
	// As Kubernetes does, this swaps a link, here to a file of the same size and time.
	swap := func(text string) {
		t.Helper()
		target := filepath.Join(dir, text)
		if err := errors.Join(os.WriteFile(target, []byte(text), 0o600), os.Chtimes(target, old, old), os.Symlink(target, path+"~"), os.Rename(path+"~", path)); err != nil {
			t.Fatal(err)
		}
	}
	swap("one")
	loads, failures := 0, 0
	f, err := Follow(func() (string, error) {
		loads++
		text, err := Read(path, 100)
		return string(text), err
	}, func(error) { failures++ }, path)
	if err != nil {
		t.Fatal(err)
	}
	want := func(text string) {
		t.Helper()
		if a, b := f.Get(), f.Get(); a != text || b != text {
			t.Fatalf("got %q and %q, want %q", a, b, text)
		}
	}
	if want("one"); loads != 2 {
		t.Errorf("a file that stands still was loaded %d times", loads)
	}
	swap("two")
	want("two")
	for _, text := range []string{"six", "ten"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		want(text)
	}
	if err := os.Remove(path); err != nil {
		t.Fatal(err)
	}
	if want("ten"); failures != 1 {
		t.Errorf("one fault was reported %d times", failures)
	}
}

package node

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestStoreOpensPastEmptyFiles(t *testing.T) {
	dir := t.TempDir()
	db, err := openStore(dir)
	if err != nil {
		t.Fatal(err)
	}
	err = errors.Join(db.Write(map[string][]byte{"key": []byte("value")}), db.Close())
	for _, name := range []string{"00007.mem", "00008.mem", "000009.vlog"} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	if err != nil {
		t.Fatal(err)
	}
	if db, err = openStore(dir); err != nil {
		t.Fatal(err)
	}
	value, err := db.Get("key")
	if err := errors.Join(err, db.Close()); err != nil || string(value) != "value" {
		t.Fatalf("got %q, %v", value, err)
	}
}

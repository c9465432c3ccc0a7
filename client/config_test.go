package client_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/fairbind/fairbind/client"
)

func TestAProgramOptsInToEarlyConfirmation(t *testing.T) {
	home := t.TempDir()
	check(t, os.WriteFile(filepath.Join(home, "client.toml"), honest.Encode(), 0o600))
	early := func() bool {
		config, err := client.LoadConfig(home)
		check(t, err)
		return config.Early
	}
	t.Setenv("FAIRBIND_EARLY", "true")
	if !early() {
		t.Error("FAIRBIND_EARLY does nothing")
	}
	check(t, os.Unsetenv("FAIRBIND_EARLY"))
	if early() {
		t.Error("it is the default")
	}
}

package keyring

import (
	"os"
	"strings"
	"testing"
)

func TestAnAPIKeyStaysUntilItIsReplaced(t *testing.T) {
	home := t.TempDir()
	if _, err := APIKeyPath(home, "../alice"); err == nil {
		t.Error("a name leads out of the folder")
	}
	path, _ := APIKeyPath(home, "alice")
	first, err := APIKey(path)
	if again, _ := APIKey(path); err != nil || again != first {
		t.Fatalf("%q, then %q (%v)", first, again, err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file is %v (%v)", info, err)
	}
	if names, err := List(home); err != nil || len(names) > 0 {
		t.Errorf("the keys are %q (%v)", names, err)
	}
	if err := ReplaceAPIKey(path); err != nil {
		t.Fatal(err)
	}
	if next, err := APIKey(path); err != nil || next == first {
		t.Errorf("%q is replaced by %q (%v)", first, next, err)
	}
	for text, want := range map[string]string{first: "damaged", `{"format":1,"api_key":"fb-"}`: "damaged", `{"format":2,"api_key":[]}`: "upgrade"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := APIKey(path); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), first) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

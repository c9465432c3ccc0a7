package engine_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/validator/founding"
)

// An update of CometBFT may bring a setting that breaks a promise, or that the
// node's own RPC server has to apply. Decide that, and then add it to the file.
func TestEverySettingOfCometBFTHasBeenReviewed(t *testing.T) {
	reviewed, err := os.ReadFile("testdata/settings.txt")
	must(t, err)
	known, keys := strings.Fields(string(reviewed)), founding.SettingKeys()
	for _, key := range keys {
		if !strings.HasPrefix(key, "app.") && !slices.Contains(known, key) {
			t.Errorf("%s is new", key)
		}
	}
	for _, key := range known {
		if !slices.Contains(keys, key) {
			t.Errorf("%s is gone", key)
		}
	}
}

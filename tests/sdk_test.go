//go:build sdk

package tests

import (
	"context"
	"os"
	"os/exec"
	"strings"
	"testing"
)

// TestSDK needs Node, and "npm ci --prefix tests/sdk".
func TestSDK(t *testing.T) {
	for _, sdk := range []string{"openai", "anthropic"} {
		t.Run(sdk, func(t *testing.T) {
			t.Parallel()
			p := newProxied(t, sdk)
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			node := exec.CommandContext(ctx, "node", "sdk/sdk.test.mjs")
			alice, prefix := p.agents["alice"], strings.ToUpper(sdk)
			// Nothing else, so that no key or address of the developer's is used.
			node.Env = []string{
				"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir(), "SDK=" + sdk, "MOCK_URL=" + p.api.url, "BOB_API_KEY=" + p.agents["bob"].APIKey,
				prefix + "_BASE_URL=" + alice.BaseURL, prefix + "_API_KEY=" + alice.APIKey,
			}
			out, err := node.CombinedOutput()
			if err != nil {
				t.Fatalf("%v\n%s\n%s", err, out, p.running.printed())
			}
			t.Logf("%s", out)
			p.wantCharged(t)
		})
	}
}

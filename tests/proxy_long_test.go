//go:build long

package tests

import (
	"net/http"
	"strings"
	"testing"
)

func TestLongProxyServesGemini(t *testing.T) {
	t.Parallel()
	p := newProxied(t, "gemini")
	const body = `{"contents":[{"parts":[{"text":"hello"}]}],"generationConfig":{"maxOutputTokens":50}}`
	alice := p.agents["alice"]
	model := alice.BaseURL + "/v1beta/models/mock"
	for _, got := range []served{
		p.send(t, http.MethodPost, model+":generateContent", body, "X-Goog-Api-Key", alice.APIKey),
		p.send(t, http.MethodPost, model+":streamGenerateContent?alt=sse&key="+alice.APIKey, body),
		p.send(t, http.MethodPost, model+":streamGenerateContent", body, "X-Goog-Api-Key", alice.APIKey),
	} {
		if got.err != nil || got.status != http.StatusOK || got.cost < 1 {
			t.Fatalf("the answer is %+v", got)
		}
	}
	got := p.send(t, http.MethodPost, model+":generateContent", body, "X-Goog-Api-Key", p.agents["bob"].APIKey)
	if got.status != http.StatusForbidden || !strings.Contains(got.body, "PERMISSION_DENIED") {
		t.Fatalf("an agent without the permission gets %+v", got)
	}
	p.wantCharged(t)
}

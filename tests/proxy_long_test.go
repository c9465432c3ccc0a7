//go:build long

package tests

import (
	"net/http"
	"strings"
	"sync"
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

func TestLongProxySpendsASharedBudgetToItsEnd(t *testing.T) {
	t.Parallel()
	const capacity = 200_000
	p := proxiedWith(t, "openai", `resources:
  team: {capacity: 200000}
  alice: {capacity: 200000, within: team, allow: [{agents: [alice], action: POST /v1/*}]}
  bob: {capacity: 200000, within: team, allow: [{agents: [bob], action: POST /v1/*}]}
`)
	var callers sync.WaitGroup
	for i := range 16 {
		agent := p.agents[[]string{"alice", "bob"}[i%2]]
		callers.Go(func() {
			for {
				got := p.send(t, http.MethodPost, agent.BaseURL+"/chat/completions", chatBody("mock:output=300", i%4 == 0), "Authorization", "Bearer "+agent.APIKey)
				if got.status == http.StatusOK || got.status == http.StatusTooManyRequests {
					continue
				}
				if got.status != http.StatusPaymentRequired || !strings.Contains(got.body, "team") {
					t.Errorf("a caller ends with %+v", got)
				}
				return
			}
		})
	}
	callers.Wait()
	p.wantCharged(t)
	t.Logf("%d of %d are spent, in %d calls", p.api.Tokens(), capacity, p.api.Calls())
	if spent := p.api.Tokens(); spent > capacity || spent < capacity*95/100 {
		t.Fail()
	}
}

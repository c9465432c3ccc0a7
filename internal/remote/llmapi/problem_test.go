package llmapi

import "testing"

func TestErrorsHaveEachAPIsShape(t *testing.T) {
	for api, want := range map[*API]string{
		OpenAI:    `{"error":{"message":"a\n\"b\"","type":"insufficient_quota","param":null,"code":"spent"}}`,
		Anthropic: `{"type":"error","error":{"type":"billing_error","message":"a\n\"b\"","code":"spent"}}`,
		Gemini: `{"error":{"code":402,"message":"a\n\"b\"","status":"RESOURCE_EXHAUSTED","details":[` +
			`{"@type":"type.googleapis.com/google.rpc.ErrorInfo","reason":"SPENT","domain":"fairbind"}]}}`,
	} {
		if got := string(api.ErrorBody(Problem{402, "spent", "a\n\"b\""})); got != want {
			t.Errorf("%s: %s", api.Name, got)
		}
	}
}

package gatewayapi

import "testing"

func TestOnlyAHeaderThatChoosesTheAPIStopsALibrary(t *testing.T) {
	for name, want := range map[string]bool{
		"Api-Version": true, "X-Github-Api-Version": true, "Anthropic-Version": true, "Openai-Beta": true, "X-Ms-Version": true,
		"Client-Version": false, "App-Version": false, "Sdk-Version": false, "Mime-Version": false,
		"X-Stainless-Package-Version": false, "X-Request-Id": false,
	} {
		if SelectsAPI(name) != want {
			t.Errorf("SelectsAPI(%q) is not %t", name, want)
		}
	}
}

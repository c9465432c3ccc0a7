package mockllm

import (
	"cmp"
	"fmt"
)

var gemini = vendor{"X-Goog-Api-Key", "", func(status int, message string) string {
	kinds := map[int]string{400: "INVALID_ARGUMENT", 401: "UNAUTHENTICATED", 429: "RESOURCE_EXHAUSTED", 503: "UNAVAILABLE"}
	return fmt.Sprintf(`{"error":{"code":%d,"message":%s,"status":%q}}`, status, quote(message), cmp.Or(kinds[status], "INTERNAL"))
}}

func (x *exchange) generate() {
	object := func(text, finish string, output int) string {
		part := `{"text":` + text + `}`
		if x.tool != "" {
			part = `{"functionCall":{"name":` + quote(x.tool) + `,"args":{}}}`
		}
		counts := fmt.Sprintf(`"promptTokenCount":%d,"candidatesTokenCount":%d,"totalTokenCount":%d`, x.input, output, x.input+x.extra+output)
		if x.cached > 0 {
			counts += fmt.Sprintf(`,"cachedContentTokenCount":%d`, x.cached)
		}
		if x.extra > 0 {
			counts += fmt.Sprintf(`,"toolUsePromptTokenCount":%d`, x.extra)
		}
		return fmt.Sprintf(`{"candidates":[{"content":{"role":"model","parts":[%s]},"index":0%s}]%s,"modelVersion":%s,"responseId":"mock%d"}`,
			part, finish, x.usage(`"usageMetadata":{`+counts+`}`), quote(x.Model), x.id)
	}
	finish := `,"finishReason":` + quote(x.ending("STOP", "MAX_TOKENS", "STOP"))
	if !x.Stream {
		x.whole(object(x.text(), finish, x.output))
		return
	}
	// Without alt=sse, a stream is one JSON array.
	before := "["
	chunk := func(object, end string) {
		if x.r.URL.Query().Get("alt") == "sse" {
			x.send("data: " + object + "\r\n\r\n")
			return
		}
		x.flush(before + object + end)
		before = ",\r\n"
	}
	for i, word := range x.words {
		chunk(object(quote(word), "", i+1), "")
	}
	x.midway()
	chunk(object(`""`, finish, x.output), "]")
}

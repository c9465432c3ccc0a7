package mockllm

import (
	"fmt"
	"net/http"
)

var openAI = vendor{"Authorization", "Bearer ", func(status int, message string) string {
	kind := "invalid_request_error"
	if status >= http.StatusInternalServerError {
		kind = "server_error"
	}
	return fmt.Sprintf(`{"error":{"message":%s,"type":%q,"param":null,"code":null}}`, quote(message), kind)
}}

func (x *exchange) chat() {
	object := func(kind, choices, rest string) string {
		return fmt.Sprintf(`{"id":"chatcmpl-mock%d","object":%q,"created":1,"model":%s,"choices":[%s]%s}`, x.id, kind, quote(x.Model), choices, rest)
	}
	input := x.input + x.extra
	usage := x.usage(fmt.Sprintf(`"usage":{"prompt_tokens":%d,"completion_tokens":%d,"total_tokens":%d,"prompt_tokens_details":{"cached_tokens":%d}}`,
		input, x.output, input+x.output, x.cached))
	finish := quote(x.ending("stop", "length", "tool_calls"))
	calls := fmt.Sprintf(`"tool_calls":[{"index":0,"id":"call_mock%d","type":"function","function":{"name":%s,"arguments":"{}"}}]`, x.id, quote(x.tool))
	if !x.Stream {
		content := `"content":` + x.text()
		if x.tool != "" {
			content = `"content":null,` + calls
		}
		x.whole(object("chat.completion", fmt.Sprintf(`{"index":0,"message":{"role":"assistant",%s},"finish_reason":%s}`, content, finish), usage))
		return
	}
	chunk := func(choices, rest string) { x.send("data: " + object("chat.completion.chunk", choices, rest) + "\n\n") }
	var notYet string
	if x.StreamOptions.IncludeUsage {
		notYet = `,"usage":null`
	}
	delta := func(members, finish string) {
		chunk(fmt.Sprintf(`{"index":0,"delta":{%s},"finish_reason":%s}`, members, finish), notYet)
	}
	delta(`"role":"assistant","content":""`, "null")
	for _, word := range x.words {
		delta(`"content":`+quote(word), "null")
	}
	if x.tool != "" {
		delta(calls, "null")
	}
	x.midway()
	if delta("", finish); x.StreamOptions.IncludeUsage && usage != "" {
		chunk("", usage)
	}
	x.send("data: [DONE]\n\n")
}

func (x *exchange) responses() {
	object := func(status, output, rest string) string {
		return fmt.Sprintf(`{"id":"resp_mock%d","object":"response","created_at":1,"model":%s,"status":%q,"output":[%s]%s}`, x.id, quote(x.Model), status, output, rest)
	}
	part := func(text string) string { return `{"type":"output_text","annotations":[],"text":` + text + `}` }
	item := func(status, parts, arguments string) string {
		if x.tool != "" {
			return fmt.Sprintf(`{"id":"item_mock","type":"function_call","status":%q,"call_id":"call_mock%d","name":%s,"arguments":%q}`, status, x.id, quote(x.tool), arguments)
		}
		return fmt.Sprintf(`{"id":"item_mock","type":"message","status":%q,"role":"assistant","content":[%s]}`, status, parts)
	}
	input, status := x.input+x.extra, x.ending("completed", "incomplete", "completed")
	done := item(status, part(x.text()), "{}")
	final := object(status, done, x.usage(fmt.Sprintf(
		`"usage":{"input_tokens":%d,"input_tokens_details":{"cached_tokens":%d},"output_tokens":%d,"output_tokens_details":{"reasoning_tokens":0},"total_tokens":%d}`,
		input, x.cached, x.output, input+x.output)))
	if !x.Stream {
		x.whole(final)
		return
	}
	sequence := 0
	event := func(kind, members string) {
		x.event("response."+kind, fmt.Sprintf(`,"sequence_number":%d,%s`, sequence, members))
		sequence++
	}
	const inItem = `"item_id":"item_mock","output_index":0,`
	const inPart = inItem + `"content_index":0,`
	event("created", `"response":`+object("in_progress", "", `,"usage":null`))
	event("output_item.added", `"output_index":0,"item":`+item("in_progress", "", ""))
	if x.tool != "" {
		event("function_call_arguments.delta", inItem+`"delta":"{}"`)
		event("function_call_arguments.done", inItem+`"arguments":"{}"`)
	} else {
		event("content_part.added", inPart+`"part":`+part(`""`))
		for _, word := range x.words {
			event("output_text.delta", inPart+`"delta":`+quote(word))
		}
		event("output_text.done", inPart+`"text":`+x.text())
		event("content_part.done", inPart+`"part":`+part(x.text()))
	}
	event("output_item.done", `"output_index":0,"item":`+done)
	x.midway()
	event(status, `"response":`+final)
}

func (x *exchange) embeddings() {
	x.whole(fmt.Sprintf(`{"object":"list","model":%s,"data":[{"object":"embedding","index":0,"embedding":[0.5,-0.5]}]%s}`,
		quote(x.Model), x.usage(fmt.Sprintf(`"usage":{"prompt_tokens":%d,"total_tokens":%[1]d}`, x.input+x.extra))))
}

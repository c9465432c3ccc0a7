package mockllm

import (
	"cmp"
	"fmt"
)

var anthropic = vendor{"X-Api-Key", "", func(status int, message string) string {
	kinds := map[int]string{400: "invalid_request_error", 401: "authentication_error", 429: "rate_limit_error", 529: "overloaded_error"}
	return fmt.Sprintf(`{"type":"error","error":{"type":%q,"message":%s}}`, cmp.Or(kinds[status], "api_error"), quote(message))
}}

func (x *exchange) messages() {
	usage := func(extra, output int) string {
		return x.usage(fmt.Sprintf(`"usage":{"input_tokens":%d,"cache_creation_input_tokens":0,"cache_read_input_tokens":%d,"output_tokens":%d}`,
			x.input-x.cached+extra, x.cached, output))
	}
	message := func(content, stop, usage string) string {
		return fmt.Sprintf(`{"id":"msg_mock%d","type":"message","role":"assistant","model":%s,"content":[%s],"stop_reason":%s,"stop_sequence":null%s}`,
			x.id, quote(x.Model), content, stop, usage)
	}
	block := func(text string) string {
		if x.tool != "" {
			return fmt.Sprintf(`{"type":"tool_use","id":"toolu_mock%d","name":%s,"input":{}}`, x.id, quote(x.tool))
		}
		return `{"type":"text","text":` + text + `}`
	}
	stop := quote(x.ending("end_turn", "max_tokens", "tool_use"))
	if !x.Stream {
		x.whole(message(block(x.text()), stop, usage(x.extra, x.output)))
		return
	}
	x.event("message_start", `,"message":`+message("", "null", usage(0, 1)))
	x.event("content_block_start", `,"index":0,"content_block":`+block(`""`))
	x.event("ping", "")
	for _, word := range x.words {
		x.event("content_block_delta", `,"index":0,"delta":{"type":"text_delta","text":`+quote(word)+`}`)
	}
	if x.tool != "" {
		x.event("content_block_delta", `,"index":0,"delta":{"type":"input_json_delta","partial_json":"{}"}`)
	}
	x.event("content_block_stop", `,"index":0`)
	x.midway()
	x.event("message_delta", `,"delta":{"stop_reason":`+stop+`,"stop_sequence":null}`+usage(x.extra, x.output))
	x.event("message_stop", "")
}

package llmapi

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
)

// A Problem is an error that is to look like one of an API's own, so that its SDKs
// raise the usual exception and show the message.
type Problem struct {
	Status int
	// Code names the cause for programs, in lower-case ASCII, and Message explains it to people.
	Code, Message string
}

// errorKinds has each vendor's word for a status: OpenAI's, Anthropic's and Gemini's.
var errorKinds = map[int][3]string{
	http.StatusBadRequest:            {"invalid_request_error", "invalid_request_error", "INVALID_ARGUMENT"},
	http.StatusUnauthorized:          {"invalid_request_error", "authentication_error", "UNAUTHENTICATED"},
	http.StatusPaymentRequired:       {"insufficient_quota", "billing_error", "RESOURCE_EXHAUSTED"},
	http.StatusForbidden:             {"invalid_request_error", "permission_error", "PERMISSION_DENIED"},
	http.StatusRequestEntityTooLarge: {"invalid_request_error", "request_too_large", "INVALID_ARGUMENT"},
	http.StatusTooManyRequests:       {"rate_limit_error", "rate_limit_error", "RESOURCE_EXHAUSTED"},
	http.StatusServiceUnavailable:    {"server_error", "overloaded_error", "UNAVAILABLE"},
}

// ErrorBody returns a problem as JSON on one line, in the API's shape.
func (a *API) ErrorBody(p Problem) []byte {
	kinds := cmp.Or(errorKinds[p.Status], [3]string{"server_error", "api_error", "UNKNOWN"})
	code, _ := json.Marshal(p.Code)       // any string encodes
	message, _ := json.Marshal(p.Message) // likewise
	switch a {
	case Anthropic:
		return fmt.Appendf(nil, `{"type":"error","error":{"type":%q,"message":%s,"code":%s}}`, kinds[1], message, code)
	case Gemini:
		return fmt.Appendf(nil, `{"error":{"code":%d,"message":%s,"status":%q,"details":[`+
			`{"@type":"type.googleapis.com/google.rpc.ErrorInfo","reason":%s,"domain":"fairbind"}]}}`, p.Status, message, kinds[2], bytes.ToUpper(code))
	}
	return fmt.Appendf(nil, `{"error":{"message":%s,"type":%q,"param":null,"code":%s}}`, message, kinds[0], code)
}

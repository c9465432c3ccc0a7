package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// keyHeaders are where the SDKs put an API key. The last is Azure's.
var keyHeaders = []string{llmapi.OpenAI.CredentialHeader, llmapi.Anthropic.CredentialHeader, llmapi.Gemini.CredentialHeader, "Api-Key"}

// keyInQuery starts the parameter in which Gemini's API also takes a key.
const keyInQuery = "key=" + keyring.APIKeyPrefix

// offeredKeys returns what may be an API key of this proxy's. There can be several, as
// Anthropic's SDK sends both a key and a token if the environment has both.
func offeredKeys(r *http.Request) (keys []string) {
	for _, name := range keyHeaders {
		value := r.Header.Get(name)
		if scheme, rest, ok := strings.Cut(value, " "); ok && strings.EqualFold(scheme, "Bearer") {
			value = strings.TrimSpace(rest)
		}
		if strings.HasPrefix(value, keyring.APIKeyPrefix) {
			keys = append(keys, value)
		}
	}
	for parameter := range strings.SplitSeq(r.URL.RawQuery, "&") {
		if strings.HasPrefix(parameter, keyInQuery) {
			return append(keys, strings.TrimPrefix(parameter, "key="))
		}
	}
	return keys
}

// dialect returns the API whose errors the sender of a request understands.
func dialect(r *http.Request) *llmapi.API {
	switch h := r.Header; {
	case h.Get("Anthropic-Version") != "" || h.Get(llmapi.Anthropic.CredentialHeader) != "":
		return llmapi.Anthropic
	case h.Get(llmapi.Gemini.CredentialHeader) != "" || strings.Contains(r.URL.RawQuery, keyInQuery):
		return llmapi.Gemini
	}
	return llmapi.OpenAI
}

// target returns the path and query that go to the gateway.
func (p *Proxy) target(r *http.Request, apiKey string) (string, error) {
	path := r.URL.EscapedPath()
	// OpenAI's base URL ends in /v1, and the other SDKs add their own version to it.
	// That URL is also printed for a gateway that is away, whatever its API.
	if p.opts.API != nil && (strings.HasPrefix(path, "/v1/v1/") || strings.HasPrefix(path, "/v1/v1beta/")) {
		path = strings.TrimPrefix(path, "/v1")
	}
	query := r.URL.RawQuery
	if strings.Contains(query, keyInQuery) {
		query = strings.Join(slices.DeleteFunc(strings.Split(query, "&"), func(s string) bool { return strings.HasPrefix(s, keyInQuery) }), "&")
	}
	if query != "" {
		path += "?" + query
	}
	plain, _ := url.PathUnescape(path) // the text itself is searched too
	switch {
	case len(r.Method)+1+len(path) > gatewayapi.MaxRequestBytes:
		return "", fmt.Errorf("the method, path and query are over the limit of %d bytes", gatewayapi.MaxRequestBytes)
	case strings.Contains(path, apiKey) || strings.Contains(plain, apiKey):
		return "", errors.New("the URL holds the API key, which would reach the upstream: send it in a header")
	case !strings.HasPrefix(path, "/") || r.Method == http.MethodConnect:
		return "", errors.New("the request has no path: use the proxy as the base URL, and not as HTTPS_PROXY")
	case httpguts.HeaderValuesContainsToken(r.Header["Upgrade"], "websocket"):
		return "", errors.New("a WebSocket cannot be guarded: use the API over plain HTTP")
	}
	return path, nil
}

// outgoing returns the headers that the gateway may see. Those in which an SDK
// describes itself stay behind, as they differ between a call and its retry.
func outgoing(from http.Header, apiKey string) http.Header {
	h := make(http.Header, 12)
	for name, values := range from {
		switch {
		case strings.HasPrefix(name, "X-Stainless-") || strings.HasPrefix(name, "Sec-Fetch-"):
		case name == gatewayapi.IdempotencyKey || name == "Accept-Encoding" || name == "Cookie":
		case slices.Contains(keyHeaders, name) || gatewayapi.OwnHeader(name):
		case httpguts.HeaderValuesContainsToken(from["Connection"], name):
		case slices.ContainsFunc(values, func(value string) bool { return strings.Contains(value, apiKey) }):
		default:
			h[name] = values
		}
	}
	return h
}

// holdBody reads a body if the agent has room for it. Its length then stays in heldBytes.
func (a *agent) holdBody(r *http.Request) (body []byte, _ *refusal) {
	most := r.ContentLength
	if most < 0 || most > maxBodyBytes {
		most = maxBodyBytes
	}
	defer func() { a.heldBytes.Add(int64(len(body)) - most) }()
	if a.heldBytes.Add(most) > maxHeldBytes {
		return nil, busy.because("the bodies of this agent's calls under way are at the limit of " + userfile.Size(maxHeldBytes) + "; try again shortly")
	}
	return readBody(r)
}

// readBody holds the body in memory, since it is priced and signed before it is sent.
func readBody(r *http.Request) ([]byte, *refusal) {
	var body bytes.Buffer
	var err error
	if r.ContentLength <= maxBodyBytes {
		// A length that is only announced gets little memory.
		body.Grow(int(min(r.ContentLength, 1<<20)) + bytes.MinRead)
		_, err = body.ReadFrom(io.LimitReader(r.Body, maxBodyBytes+1))
	}
	switch {
	case r.ContentLength > maxBodyBytes || body.Len() > maxBodyBytes:
		return nil, tooLarge.because("the body is over the proxy's limit of " + userfile.Size(maxBodyBytes))
	case err != nil:
		return nil, invalid.because("the request's body broke off, or took over a minute")
	}
	return body.Bytes(), nil
}

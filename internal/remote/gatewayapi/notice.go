package gatewayapi

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
)

// MaxNoticeBytes bounds what a gateway says for itself.
const MaxNoticeBytes = 64 << 10

// Notice returns a gateway's reason, which may hold anything, as plain text.
func Notice(res *http.Response) string {
	var problem Problem
	if json.NewDecoder(io.LimitReader(res.Body, MaxNoticeBytes)).Decode(&problem) != nil || problem.Error == "" {
		return fmt.Sprintf("status %d (%s)", res.StatusCode, http.StatusText(res.StatusCode))
	}
	return PlainText(problem.Error)
}

// PlainText shortens a gateway's words, and escapes what a terminal would act on.
func PlainText(text string) string {
	quoted := fmt.Sprintf("%.500q", text)
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}

// CostOf returns an answer's CostHeader, from its headers or its trailers.
func CostOf(res *http.Response) string {
	return cmp.Or(res.Header.Get(CostHeader), res.Trailer.Get(CostHeader))
}

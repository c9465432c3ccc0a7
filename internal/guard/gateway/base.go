package gateway

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// belowBase returns a request without the path that a proxy has left in front of it.
func (g *Gateway) belowBase(r *http.Request) (*http.Request, *problem) {
	base := strings.TrimSuffix(g.opts.BasePath, "/")
	u, ok := gatewayapi.Below(r.URL, base)
	if !ok {
		return nil, refuse(http.StatusNotFound, fmt.Errorf("this gateway serves only paths below %s/", base))
	}
	// Such a request without a receipt is a client's search for the gateway.
	if extra, asks := strings.CutSuffix(u.EscapedPath(), gatewayapi.TermsPath); asks && extra != "" && !hasReceipt(r) && len(r.Header[gatewayapi.TabHeader]) == 0 {
		return nil, refuse(http.StatusNotFound, fmt.Errorf("if a proxy leaves %.200q in front of the path, the gateway's operator must start it with that as --base-path", base+extra))
	}
	below := *r
	below.URL = u
	return &below, nil
}

package mcpserver

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/internal/base/address"
)

// A Gateway is one address that "call" may reach.
type Gateway struct {
	name string
	// base has no last slash. It may hold a proxy's password, so the model never sees it.
	base string
}

var gatewayName = regexp.MustCompile(`^([\w.-]{1,64})=`)

// AddGateway reads NAME=URL, or a URL whose host and path serve as the name.
func (o *Options) AddGateway(text string) error {
	var name string
	if match := gatewayName.FindStringSubmatch(text); match != nil {
		name, text = match[1], text[len(match[0]):]
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https") || strings.ContainsAny(text, "?#") {
		return errors.New("a gateway is URL or NAME=URL, without a query, as in api=http://127.0.0.1:8800")
	}
	if name == "" {
		name = address.Shown(u.Host + strings.TrimSuffix(u.EscapedPath(), "/"))
	}
	if slices.Contains(o.gatewayNames(), name) {
		return fmt.Errorf("two gateways have the name %q", name)
	}
	o.Gateways = append(o.Gateways, Gateway{name, strings.TrimSuffix(u.String(), "/")})
	return nil
}

func (o *Options) gatewayNames() []string {
	names := []string{}
	for _, g := range o.Gateways {
		names = append(names, g.name)
	}
	return names
}

func (o *Options) gateway(name string) (Gateway, error) {
	at := slices.IndexFunc(o.Gateways, func(g Gateway) bool { return g.name == name || (name == "" && len(o.Gateways) == 1) })
	if len(o.Gateways) == 0 {
		return Gateway{}, &stop{denied, "this server has no gateway: the user must start it with --gateway"}
	}
	if at < 0 {
		return Gateway{}, invalidf("gateway is not one of %q", o.gatewayNames())
	}
	return o.Gateways[at], nil
}

// target takes only a path and a query from the model.
func target(path string) (*url.URL, error) {
	u, err := url.ParseRequestURI(path)
	if err != nil || !strings.HasPrefix(path, "/") || strings.HasPrefix(path, "//") || strings.ContainsAny(path, `#\`) {
		return nil, invalidf("path is not a percent-encoded path and query, such as /v1/items?limit=5")
	}
	return u, nil
}

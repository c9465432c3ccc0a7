package mcpserver

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// A Gateway is one address that "call" may reach.
type Gateway struct{ name, scheme, host string }

var gatewayName = regexp.MustCompile(`^([\w.-]{1,64})=`)

// AddGateway reads NAME=URL, or a URL whose host serves as the name.
func (o *Options) AddGateway(text string) error {
	var name string
	if match := gatewayName.FindStringSubmatch(text); match != nil {
		name, text = match[1], text[len(match[0]):]
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https") || u.User != nil ||
		(u.Path != "" && u.Path != "/") || strings.ContainsAny(text, "?#") {
		return errors.New("a gateway is URL or NAME=URL, with only a scheme, a host and a port, as in api=http://127.0.0.1:8800")
	}
	if name == "" {
		name = u.Host
	}
	if slices.Contains(o.gatewayNames(), name) {
		return fmt.Errorf("two gateways have the name %q", name)
	}
	o.Gateways = append(o.Gateways, Gateway{name, u.Scheme, u.Host})
	return nil
}

func (o *Options) gatewayNames() []string {
	names := []string{}
	for _, g := range o.Gateways {
		names = append(names, g.name)
	}
	return names
}

// address takes only the path and the query from the model.
func (o *Options) address(name, path string) (*url.URL, error) {
	at := slices.IndexFunc(o.Gateways, func(g Gateway) bool { return g.name == name || (name == "" && len(o.Gateways) == 1) })
	if len(o.Gateways) == 0 {
		return nil, &stop{denied, "this server has no gateway: the user must start it with --gateway"}
	}
	if at < 0 {
		return nil, invalidf("gateway is not one of %q", o.gatewayNames())
	}
	u, err := url.ParseRequestURI(path)
	if err != nil || !strings.HasPrefix(path, "/") || strings.HasPrefix(path, "//") || strings.ContainsAny(path, `#\`) {
		return nil, invalidf("path is not a percent-encoded path and query, such as /v1/items?limit=5")
	}
	g := o.Gateways[at]
	return &url.URL{Scheme: g.scheme, Host: g.host, Path: u.Path, RawPath: u.RawPath, RawQuery: u.RawQuery, ForceQuery: u.ForceQuery}, nil
}

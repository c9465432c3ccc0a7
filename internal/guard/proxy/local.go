package proxy

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
)

// CheckAddress refuses an address to listen on that other machines could reach.
func CheckAddress(address string) error {
	if _, _, err := net.SplitHostPort(address); err != nil || !loopback(address) {
		return fmt.Errorf("the proxy listens only on loopback, such as 127.0.0.1:8900, and %.80q is not that", address)
	}
	return nil
}

// loopback reports whether HOST or HOST:PORT is this machine, whatever DNS says.
func loopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.Trim(address, "[]")
	}
	ip, _ := netip.ParseAddr(host) // a name gives the zero address
	return ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

// checkLocal refuses what a web page has sent, even one that knows an API key. A page
// cannot remove the headers that give it away. One whose own name has been pointed at
// 127.0.0.1 may send none of them, and has that name in Host.
//
// Sec-Fetch-Mode tells nothing, since Node's fetch sends it too. Sec-Fetch-Site is
// "none" for an address that the user has typed.
func checkLocal(r *http.Request) error {
	switch site := r.Header.Get("Sec-Fetch-Site"); {
	case !loopback(r.RemoteAddr):
		return errors.New("the proxy serves only its own machine")
	case !loopback(r.Host):
		return errors.New("the proxy answers only as 127.0.0.1, [::1] or localhost: use the base URL that it printed")
	case len(r.Header["Origin"]) > 0 || len(r.Header["Access-Control-Request-Method"]) > 0 || (site != "" && site != "none"):
		return errors.New("the proxy refuses web pages, and this request has a browser's Origin or Sec-Fetch-Site: send it from a program")
	}
	return nil
}

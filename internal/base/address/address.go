// Package address reads the network addresses in a node's settings. It looks up
// no names, since a name that does not resolve now may do so later.
package address

import (
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// nodeIDBytes is the size of a CometBFT node's id.
const nodeIDBytes = 20

// List splits a setting at its commas, and drops empty items.
func List(text string) (items []string) {
	for item := range strings.SplitSeq(text, ",") {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

// WithScheme reads each bare HOST:PORT in a list as TCP.
func WithScheme(text string) string {
	items := List(text)
	for i, item := range items {
		if !strings.Contains(item, "://") {
			items[i] = "tcp://" + item
		}
	}
	return strings.Join(items, ",")
}

// A Listener is where a server listens.
type Listener struct {
	// Network is "tcp" or "unix", and Address is as net.Listen takes it.
	Network, Address string

	host string
	port uint64
}

// Parse reads HOST:PORT, tcp://HOST:PORT or unix://PATH.
func Parse(text string) (Listener, error) {
	if path, ok := strings.CutPrefix(text, "unix://"); ok && path != "" {
		return Listener{Network: "unix", Address: path}, nil
	}
	l := Listener{Network: "tcp", Address: strings.TrimPrefix(text, "tcp://")}
	host, port, err := net.SplitHostPort(l.Address)
	if l.host = host; err == nil {
		l.port, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil || strings.ContainsAny(host, "/@, ") {
		return Listener{}, fmt.Errorf("%.300q is not tcp://HOST:PORT or unix://PATH", text)
	}
	return l, nil
}

// Port is 0 for a Unix socket.
func (l Listener) Port() int { return int(l.port) }

// Loopback reports whether only this machine can reach an address.
func Loopback(text string) bool {
	l, err := Parse(text)
	ip, _ := netip.ParseAddr(l.host) // a name gives the zero address
	return err == nil && (l.Network == "unix" || l.host == "localhost" || ip.IsLoopback())
}

// Clashes reports whether two servers could not both listen.
func (l Listener) Clashes(other Listener) bool {
	if l.Network == "unix" || other.Network == "unix" {
		return l == other
	}
	return l.port != 0 && l.port == other.port && (l.host == other.host || l.everywhere() || other.everywhere())
}

func (l Listener) everywhere() bool {
	ip, _ := netip.ParseAddr(l.host) // a name gives the zero address
	return l.host == "" || ip.IsUnspecified()
}

// PeerID returns the id in ID@HOST:PORT.
func PeerID(peer string) (string, error) {
	id, at, _ := strings.Cut(strings.TrimPrefix(peer, "tcp://"), "@")
	raw, badID := hex.DecodeString(id)
	l, badAddress := Parse(at)
	if badID != nil || len(raw) != nodeIDBytes || id != strings.ToLower(id) || badAddress != nil || l.Address != at || l.host == "" || l.port == 0 {
		return "", fmt.Errorf("%.300q is not ID@HOST:PORT, with an id of %d lower-case hex digits", peer, 2*nodeIDBytes)
	}
	return id, nil
}

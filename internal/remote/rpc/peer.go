package rpc

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"regexp"
)

var (
	nodeID     = regexp.MustCompile(`^[0-9a-f]{40}$`)
	listenPort = regexp.MustCompile(`:([0-9]{1,5})$`)
)

// Peer returns the node's p2p address, as ID@HOST:PORT. The host is the RPC
// URL's: a node may listen on 0.0.0.0, and must not send its callers elsewhere.
func (n *Node) Peer(ctx context.Context) (string, error) {
	raw, err := n.call(ctx, "status", "", maxAnswer)
	if err != nil {
		return "", err
	}
	var res struct {
		Info struct {
			ID      string `json:"id"`
			Address string `json:"listen_addr"`
		} `json:"node_info"`
	}
	if err := json.Unmarshal(raw, &res); err != nil {
		return "", err
	}
	port := listenPort.FindStringSubmatch(res.Info.Address)
	if port == nil || !nodeID.MatchString(res.Info.ID) {
		return "", fmt.Errorf("the node gives %.100q as its p2p address", res.Info.ID+"@"+res.Info.Address)
	}
	return res.Info.ID + "@" + net.JoinHostPort(n.target.Hostname(), port[1]), nil
}

// Package founding takes separate operators from their own keys to one network:
// each makes a card, the cards make a genesis, and each joins it.
package founding

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/cometbft/cometbft/p2p"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// CardFormat is the newest format of a card.
	CardFormat = 1
	// DefaultPower is above 1, with which CometBFT would skip block sync on four nodes.
	DefaultPower = 10

	maxCardBytes = 64 << 10
	maxURLBytes  = 512
)

// A Card is the public part of a validator, which its operator hands to others.
type Card struct {
	Format int    `json:"format"`
	Name   string `json:"name"`
	// ValidatorKey signs votes, and PublisherKey envelopes. Both are in hex.
	ValidatorKey string `json:"validator_key"`
	PublisherKey string `json:"publisher_key"`
	NodeID       string `json:"node_id"`
	Power        int64  `json:"power"`
	// P2PAddress is where other nodes dial this one, and RPCURL where agents
	// reach it. Either may be empty.
	P2PAddress string `json:"p2p_address"`
	RPCURL     string `json:"rpc_url"`
}

// ReadCard returns a valid card, with its keys in lower case.
func ReadCard(path string) (Card, error) {
	data, err := userfile.Read(path, maxCardBytes)
	if err != nil {
		return Card{}, err
	}
	var c Card
	if err = userfile.DecodeJSON(data, CardFormat, &c); err == nil {
		err = c.check()
	}
	if err != nil {
		return Card{}, userfile.InFile(path, err)
	}
	return c, nil
}

// Validator returns what the chain records of a valid card.
func (c Card) Validator() *pb.Validator {
	validator, _ := hex.DecodeString(c.ValidatorKey) // check has parsed both
	publisher, _ := hex.DecodeString(c.PublisherKey)
	return &pb.Validator{PublicKey: validator, Power: c.Power, PublisherKey: publisher}
}

// Peer returns the node as p2p.persistent_peers lists it, or "" if it has no address.
func (c Card) Peer() string {
	if c.P2PAddress == "" {
		return ""
	}
	return c.NodeID + "@" + c.P2PAddress
}

func (c Card) encode() []byte {
	data, _ := json.MarshalIndent(c, "", "  ") // strings and numbers always encode
	return append(data, '\n')
}

// check also gives each field its one spelling, so that cards can be compared.
func (c *Card) check() error {
	for _, field := range []struct {
		name string
		text *string
	}{{"validator_key", &c.ValidatorKey}, {"publisher_key", &c.PublisherKey}} {
		key, err := keyring.ParsePublic(*field.text)
		if err != nil {
			return fmt.Errorf("%s: %w", field.name, err)
		}
		*field.text = hex.EncodeToString(key)
	}
	c.NodeID = strings.ToLower(strings.TrimSpace(c.NodeID))
	if id, err := hex.DecodeString(c.NodeID); err != nil || len(id) != p2p.IDByteLength {
		return fmt.Errorf("node_id %.80q is not %d hex digits", c.NodeID, 2*p2p.IDByteLength)
	}
	return c.checkChoices()
}

var (
	validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)
	validHost = regexp.MustCompile(`^[a-z0-9_]([a-z0-9._-]{0,252})$`)
)

func checkName(what, name string, longest int) error {
	if len(name) > longest || !validName.MatchString(name) {
		return fmt.Errorf("invalid %s %.80q: use 1 to %d ASCII letters, digits, '.', '_' or '-', starting with a letter or digit", what, name, longest)
	}
	return nil
}

// checkChoices checks the fields that an operator types.
func (c *Card) checkChoices() error {
	if err := checkName("name", c.Name, 64); err != nil {
		return err
	}
	if c.Power < 1 || c.Power > authz.MaxPower {
		return fmt.Errorf("power is %d, and must be between 1 and %d", c.Power, int64(authz.MaxPower))
	}
	c.P2PAddress = strings.TrimPrefix(strings.ToLower(strings.TrimSpace(c.P2PAddress)), "tcp://")
	if c.P2PAddress != "" && !dialable(c.P2PAddress) {
		return fmt.Errorf("the p2p address %.300q is not a HOST:PORT that others can dial", c.P2PAddress)
	}
	if c.RPCURL = strings.TrimSpace(c.RPCURL); c.RPCURL == "" {
		return nil
	}
	u, err := url.Parse(c.RPCURL)
	switch {
	case err == nil && u.User != nil:
		return fmt.Errorf("the RPC URL at %.300q holds a user name or password, and a card is public", u.Host)
	case len(c.RPCURL) > maxURLBytes:
		return fmt.Errorf("the RPC URL is longer than %d bytes", maxURLBytes)
	case err != nil, u.Scheme != "http" && u.Scheme != "https", u.RawQuery != "", u.Fragment != "",
		!dialableHost(strings.ToLower(u.Hostname())), u.Port() != "" && !validPort(u.Port()):
		return fmt.Errorf("the RPC URL %.300q is not an http or https URL that others can reach, without a query", address.Shown(c.RPCURL))
	}
	u.Host = strings.ToLower(u.Host)
	c.RPCURL = strings.TrimSuffix(u.String(), "/")
	return nil
}

func dialable(text string) bool {
	host, port, err := net.SplitHostPort(text)
	return err == nil && dialableHost(host) && validPort(port)
}

func dialableHost(host string) bool {
	if ip, err := netip.ParseAddr(host); err == nil {
		return !ip.IsUnspecified() && ip.Zone() == ""
	}
	return validHost.MatchString(host)
}

func validPort(text string) bool {
	port, err := strconv.ParseUint(text, 10, 16)
	return err == nil && port > 0
}

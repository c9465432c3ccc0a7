// Package client is what a Go agent imports to reserve and use a permission.
//
// A Client sends each command to all validators at once, retries with the same
// bytes, and waits for the verdict. It believes a verdict, a refusal included,
// only with a proof under a header that its trusted validators signed, or with
// Config.Early under their confirmations. Concurrent calls share one connection
// to each node, and each check of signatures.
//
// Refusals and timeouts are results, not errors: look at Result.Outcome. An
// error means that nothing was sent.
package client

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"
	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/base/tomlfile"
	"github.com/fairbind/fairbind/internal/remote/links"
	"github.com/fairbind/fairbind/internal/remote/rpc"
)

const (
	defaultTimeout = 30 * time.Second
	maxNodes       = 256
)

// Config says which chain a client trusts and where to reach it.
type Config struct {
	ChainID string `mapstructure:"chain_id"`
	// Trust holds the hashes, in hex, of validator sets that speak for the
	// chain. The genesis set is enough: each set vouches for the next.
	Trust []string `mapstructure:"trust"`
	// Nodes are RPC URLs, one for each validator. None is trusted.
	Nodes []string `mapstructure:"nodes"`
	// SendTo, if set, receives commands in place of Nodes. The other
	// validators then learn of a command later, by gossip, which can cost it
	// its place in line.
	SendTo []string `mapstructure:"send_to"`
	// Timeout bounds each call. Zero is 30 seconds.
	Timeout time.Duration `mapstructure:"timeout"`
	// Early takes a verdict on the signed word of more than two thirds of the
	// validators, a block before a header proves it. Result.Receipt may then be
	// early too; see Receipt.Early.
	Early bool `mapstructure:"early"`
}

// LoadConfig reads client.toml in a Fairbind home. The environment overrides
// it: FAIRBIND_NODES, FAIRBIND_TIMEOUT and so on.
func LoadConfig(home string) (Config, error) {
	var c Config
	err := tomlfile.Load(filepath.Join(home, "client.toml"), nil, &c)
	return c, err
}

// Encode returns the content of a client.toml, without SendTo.
func (c Config) Encode() []byte {
	list := func(items []string) string {
		out := "[\n"
		for _, item := range items {
			out += fmt.Sprintf("  %q,\n", item)
		}
		return out + "]"
	}
	return fmt.Appendf(nil, `chain_id = %q

# Hashes of the validator sets whose signatures prove a verdict.
trust = %s

# One RPC address for each validator. Commands go to all of them at once.
nodes = %s

timeout = "%s"
`, c.ChainID, list(c.Trust), list(c.Nodes), cmp.Or(c.Timeout, defaultTimeout))
}

func (c Config) trust() (proof.Trust, error) {
	if c.ChainID == "" || len(c.Trust) == 0 {
		return proof.Trust{}, errors.New("the client needs a chain_id, and the hash of a validator set to trust")
	}
	return proof.ParseTrust(c.ChainID, c.Trust)
}

// A Client talks to one chain. It is safe for concurrent use.
type Client struct {
	trust   proof.Trust
	nodes   []node
	timeout time.Duration
	early   bool
	http    *http.Client
	// Of the listed nodes, enough must agree on what cannot be proved.
	listed, enough int

	keeper        links.Keeper
	streams       streams
	confirmations confirmations
	// verifying shares the check of a header that a stream has brought.
	verifying  singleflight.Group
	lineage    lineage
	headers    *lru.Cache[int64, *header]
	validators *lru.Cache[string, []*cmttypes.Validator]
}

type node struct {
	*rpc.Node
	// listed nodes are in Config.Nodes, and so count as distinct validators.
	listed, sendTo bool
}

// New returns a client. It does not connect until it is used.
func New(config Config) (*Client, error) {
	trust, err := config.trust()
	switch {
	case err != nil:
		return nil, err
	case len(config.Nodes) == 0 || len(config.Nodes)+len(config.SendTo) > maxNodes:
		return nil, fmt.Errorf("the client needs between 1 and %d nodes", maxNodes)
	case config.Timeout < 0:
		return nil, fmt.Errorf("the timeout %s is negative", config.Timeout)
	}
	c := &Client{trust: trust, timeout: cmp.Or(config.Timeout, defaultTimeout), early: config.Early, http: rpc.NewHTTPClient()}
	c.headers, _ = lru.New[int64, *header](64) // fails only for size 0
	c.validators, _ = lru.New[string, []*cmttypes.Validator](8)
	for i, address := range slices.Concat(config.Nodes, config.SendTo) {
		n, err := rpc.NewNode(address, c.http)
		if err != nil {
			return nil, err
		}
		inNodes := i < len(config.Nodes)
		at := slices.IndexFunc(c.nodes, func(known node) bool { return known.Address() == n.Address() })
		if at < 0 {
			at, c.nodes = len(c.nodes), append(c.nodes, node{Node: n, listed: inNodes})
			if inNodes {
				c.listed++
			}
		}
		c.nodes[at].sendTo = !inNodes || len(config.SendTo) == 0
	}
	c.keeper.Fetch = c.VouchedGovernance
	c.streams.init(len(c.nodes))
	c.confirmations.init(len(c.nodes))
	c.enough = min(c.listed, max(2, c.listed/3+1))
	return c, nil
}

// ChainID returns the id of the client's chain.
func (c *Client) ChainID() string { return c.trust.ChainID }

// Close drops the client's idle connections and its streams. Calls in progress go on.
func (c *Client) Close() {
	c.streams.closeAll()
	c.http.CloseIdleConnections()
}

// An ID is a 32-byte hash, such as a command's id. It prints as CometBFT prints
// a tx hash.
type ID [32]byte

// ParseID reads 64 hex digits, in either case, with or without 0x.
func ParseID(text string) (ID, error) { return wire.ParseHash(text) }

// idOf is the zero ID for bytes of another length.
func idOf(raw []byte) ID {
	if len(raw) != len(ID{}) {
		return ID{}
	}
	return ID(raw)
}

func (id ID) String() string { return fmt.Sprintf("%X", id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}

// bytes is nil for the zero ID.
func (id ID) bytes() []byte {
	if id == (ID{}) {
		return nil
	}
	return id[:]
}

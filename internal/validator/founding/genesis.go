package founding

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/base/keyring"
)

// The files that Assemble writes and Join reads.
const (
	genesisFile = "genesis.json"
	clientFile  = "client.toml"
	peersFile   = "peers.txt"
)

// A Plan is what the founders of a chain have agreed on. The order of its lists
// does not matter. A number that is 0 takes its default.
type Plan struct {
	ChainID            string
	Time               time.Time
	Cards              []Card
	Admins, Registrars []string
	AdminThreshold     int
	AnyoneMayRegister  bool

	Protocol, MaxValidators, Share, ResourceShare, MaxExecute int
}

// Assembled is what Assemble wrote.
type Assembled struct {
	ChainID string `json:"chain_id"`
	// Hash is the SHA-256 of genesis.json.
	Hash       string        `json:"hash"`
	Time       time.Time     `json:"time"`
	Validators []Card        `json:"validators"`
	Params     config.Params `json:"params"`
	Notes      []string      `json:"notes,omitzero"`
}

// Assemble writes a new chain's genesis, client.toml and peers into dir. It
// writes nothing if that would replace a different file.
func Assemble(dir string, p Plan) (Assembled, error) {
	p.Cards = slices.SortedFunc(slices.Values(p.Cards), func(a, b Card) int { return strings.Compare(a.Name, b.Name) })
	g, err := p.genesis()
	if err != nil {
		return Assembled{}, InputError{err}
	}
	genesis, err := g.Encode()
	if err != nil {
		return Assembled{}, err
	}
	var nodes []string
	var peers []byte
	for _, c := range p.Cards {
		if c.RPCURL != "" {
			nodes = append(nodes, c.RPCURL)
		}
		if c.Peer() != "" {
			peers = fmt.Appendf(peers, "%s # %s\n", c.Peer(), c.Name)
		}
	}
	for _, step := range []func(string, []byte) error{checkFree, publish} {
		for _, file := range []struct {
			name string
			data []byte
		}{{genesisFile, genesis}, {clientFile, clientConfig(g, nodes).Encode()}, {peersFile, peers}} {
			if err := step(filepath.Join(dir, file.name), file.data); err != nil {
				return Assembled{}, err
			}
		}
	}
	return Assembled{p.ChainID, hashOf(genesis), g.Doc.GenesisTime, p.Cards, g.Params, p.notes()}, nil
}

func hashOf(genesis []byte) string { return fmt.Sprintf("%x", sha256.Sum256(genesis)) }

func clientConfig(g *config.Genesis, nodes []string) client.Config {
	return client.Config{ChainID: g.Doc.ChainID, Trust: []string{fmt.Sprintf("%X", g.Doc.ValidatorHash())}, Nodes: nodes}
}

func (p Plan) genesis() (*config.Genesis, error) {
	if err := cmp.Or(checkName("chain id", p.ChainID, cmttypes.MaxChainIDLen), checkDistinct(p.Cards)); err != nil {
		return nil, err
	}
	// Block times are kept as 64 bits of nanoseconds.
	if year := p.Time.UTC().Year(); year < 1971 || year > 2200 {
		return nil, fmt.Errorf("the genesis time is in the year %d, and must be between 1971 and 2200", year)
	}
	params := config.ParamsFor(cmp.Or(p.MaxValidators, config.RoomFor(len(p.Cards))))
	params.Share, params.MaxExecute = cmp.Or(p.Share, params.Share), cmp.Or(p.MaxExecute, params.MaxExecute)
	params.ResourceShare = cmp.Or(p.ResourceShare, min(params.ResourceShare, params.Share))
	params.Protocol = cmp.Or(p.Protocol, params.Protocol)
	var badAdmin, badRegistrar error
	params.Admins, badAdmin = sortedKeys("admins", p.Admins)
	params.Registrars, badRegistrar = sortedKeys("registrars", p.Registrars)
	if err := errors.Join(badAdmin, badRegistrar); err != nil {
		return nil, err
	}
	params.AdminThreshold = cmp.Or(p.AdminThreshold, min(len(p.Admins), len(p.Admins)/2+1))
	params.AnyoneMayRegister, params.PublisherKeys = p.AnyoneMayRegister, map[string]string{}
	var validators []cmttypes.GenesisValidator
	for _, c := range p.Cards {
		validators = append(validators, cmttypes.GenesisValidator{Name: c.Name, PubKey: ed25519.PubKey(c.Validator().PublicKey), Power: c.Power})
		params.PublisherKeys[c.ValidatorKey] = c.PublisherKey
	}
	return config.NewGenesis(p.ChainID, p.Time, validators, params)
}

func sortedKeys(what string, texts []string) ([]string, error) {
	keys := []string{}
	for _, text := range texts {
		key, err := keyring.ParsePublic(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", what, err)
		}
		keys = append(keys, hex.EncodeToString(key))
	}
	slices.Sort(keys)
	return keys, nil
}

// checkDistinct catches a card that was sent twice, or copied from another.
func checkDistinct(cards []Card) error {
	owners := map[[2]string]string{}
	for _, c := range cards {
		for _, field := range [][2]string{
			{"name", strings.ToLower(c.Name)}, {"validator_key", c.ValidatorKey}, {"publisher_key", c.PublisherKey},
			{"node_id", c.NodeID}, {"p2p_address", c.P2PAddress}, {"rpc_url", c.RPCURL},
		} {
			if owner, taken := owners[field]; taken && field[1] != "" {
				return fmt.Errorf("the cards of %s and %s have the same %s", owner, c.Name, field[0])
			}
			owners[field] = c.Name
		}
	}
	return nil
}

func (p Plan) notes() (notes []string) {
	var total int64
	for _, c := range p.Cards {
		total += c.Power
	}
	for _, c := range p.Cards {
		if 3*c.Power >= total {
			notes = append(notes, c.Name+" holds a third of the power or more: the chain stops without it, and every guarantee needs it to be honest")
		}
		if c.P2PAddress == "" && len(p.Cards) > 1 {
			notes = append(notes, c.Name+" has no p2p address: nobody can dial it")
		}
		if c.RPCURL == "" {
			notes = append(notes, c.Name+" has no RPC URL: it is not in client.toml, and hears of commands late")
		}
	}
	if len(p.Admins) == 0 {
		notes = append(notes, "there are no admins: the validators can never change")
	}
	return notes
}

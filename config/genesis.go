// Package config holds a chain's genesis parameters and a node's settings, and
// validates both.
package config

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// A chain that starts at protocol 1 has format 1, which every version reads.
	genesisFormat   = 2
	maxGenesisBytes = 4 << 20
	// MaxPlaces bounds share and max_execute, and so the work of one block.
	MaxPlaces = 4096
	// UpdatePlaces is what an owner's or admin's command takes in a share and
	// in a block. Such a command conflicts with many others, which makes it
	// costly to order. An agent's command takes one place.
	UpdatePlaces = 64
	// A whole vote must stay under CometBFT's 1 MiB message limit.
	maxReportBytes = 1<<20 - 4096
)

// Params is the app_state of a genesis file. It is the same for all nodes.
type Params struct {
	Format int `json:"format"`
	// Protocol is that of the first block. 0 and 1 both mean protocol 1.
	Protocol int `json:"protocol,omitzero"`
	// Share is how many places one validator's published commands may take
	// while they wait, and ResourceShare how many of those on one resource.
	Share         int `json:"share"`
	ResourceShare int `json:"resource_share"`
	// MaxExecute is how many places may execute in one block.
	MaxExecute int `json:"max_execute"`
	// MaxValidators is the largest set that blocks are sized for.
	MaxValidators int `json:"max_validators"`
	// AdminThreshold of the Admins, which are public keys in hex, can change
	// the validators and the registrars.
	Admins         []string `json:"admins"`
	AdminThreshold int      `json:"admin_threshold"`
	// Either anyone may register a policy, or only the Registrars.
	AnyoneMayRegister bool     `json:"anyone_may_register"`
	Registrars        []string `json:"registrars"`
	// PublisherKeys maps validator keys to the keys that sign their envelopes,
	// all in hex. A validator that is not listed signs with its validator key.
	PublisherKeys map[string]string `json:"publisher_keys,omitzero"`
}

// DefaultParams suit up to 16 validators.
func DefaultParams() Params { return ParamsFor(16) }

// RoomFor returns the default max_validators of a chain that starts with n.
func RoomFor(n int) int {
	room := 8
	for room < n {
		room *= 2
	}
	return room
}

// ParamsFor returns the default parameters for up to maxValidators. They name no
// admins or registrars.
//
// Ordering the worst waiting list takes time in proportion to validators cubed,
// share and resource share. The shares are the largest that keep that product
// where it is for 16 validators with 2,048 and 256.
func ParamsFor(maxValidators int) Params {
	const affordable = 16 * 16 * 16 * 2048 * 256
	p := Params{
		Format: genesisFormat, Protocol: authz.NewestProtocol, Share: 2048, ResourceShare: 1024, MaxExecute: 2048, MaxValidators: maxValidators,
		Admins: []string{}, Registrars: []string{},
	}
	n := int64(min(maxValidators, proof.MaxValidators))
	for n*n*n*int64(p.Share*p.ResourceShare) > affordable && p.Share > UpdatePlaces {
		if p.ResourceShare > UpdatePlaces && 8*p.ResourceShare > p.Share {
			p.ResourceShare /= 2
		} else {
			p.Share /= 2
		}
	}
	return p
}

// Limits returns the parameters that the ordering layer needs.
func (p Params) Limits() fairmempool.Limits {
	return fairmempool.Limits{Share: p.Share, KeyShare: p.ResourceShare, MaxExecute: p.MaxExecute, MaxReport: p.reportBytes()}
}

// reportBytes is the size of a report on the longest waiting list.
func (p Params) reportBytes() int { return fairmempool.MaxReportSize((p.MaxValidators + 1) * p.Share) }

// blockBytes is the size of the largest block that a correct proposer needs.
func (p Params) blockBytes(evidence int64) int64 {
	const perCommand, perReport, envelope = authz.MaxAgentCommand + 3, 100, 128
	txs := (p.Share+p.MaxExecute)*perCommand + p.MaxValidators*(p.reportBytes()+perReport) + envelope
	return int64(txs) + evidence + cmttypes.MaxOverheadForBlock + cmttypes.MaxHeaderBytes + cmttypes.MaxCommitBytes(p.MaxValidators)
}

func (p Params) validate() error {
	switch {
	case p.Protocol > authz.NewestProtocol:
		return fmt.Errorf("the chain starts at protocol %d, and this version supports up to %d: upgrade fairbind", p.Protocol, authz.NewestProtocol)
	case p.Protocol < 0 || (p.Format == 1) != (p.Protocol == 0) || p.Protocol == 1:
		return fmt.Errorf("protocol is %d with format %d: protocol 1 takes format 1 and no protocol field, and a later one takes format %d", p.Protocol, p.Format, genesisFormat)
	}
	for _, limit := range []struct {
		name            string
		value, min, max int
	}{
		{"share", p.Share, UpdatePlaces, MaxPlaces},
		{"resource_share", p.ResourceShare, UpdatePlaces, p.Share},
		{"max_execute", p.MaxExecute, UpdatePlaces, MaxPlaces},
		{"max_validators", p.MaxValidators, 1, proof.MaxValidators},
		{"the number of admins", len(p.Admins), 0, authz.MaxAdmins},
		{"admin_threshold", p.AdminThreshold, min(1, len(p.Admins)), len(p.Admins)},
	} {
		if limit.value < limit.min || limit.value > limit.max {
			return fmt.Errorf("%s is %d, and must be between %d and %d", limit.name, limit.value, limit.min, limit.max)
		}
	}
	switch {
	case p.reportBytes() > maxReportBytes:
		return fmt.Errorf("a report on %d shares of %d could pass the 1 MiB limit of a vote: lower share or max_validators", p.MaxValidators, p.Share)
	case p.AnyoneMayRegister && len(p.Registrars) > 0:
		return errors.New("anyone_may_register contradicts the list of registrars")
	case !p.AnyoneMayRegister && len(p.Registrars)+len(p.Admins) == 0:
		return errors.New("nobody could ever register a policy: name registrars or admins, or let anyone register")
	}
	return nil
}

// Genesis is a validated genesis file.
type Genesis struct {
	Doc    *cmttypes.GenesisDoc
	Params Params

	admins, registrars [][]byte
	publishers         map[string][]byte
}

// NewGenesis makes the genesis of a new chain, with blocks sized for params.
func NewGenesis(chainID string, at time.Time, validators []cmttypes.GenesisValidator, params Params) (*Genesis, error) {
	if params.Format = genesisFormat; params.Protocol == 0 || params.Protocol == 1 {
		params.Format, params.Protocol = 1, 0
	}
	state, err := json.Marshal(params)
	if err != nil {
		return nil, err
	}
	consensus := cmttypes.DefaultConsensusParams()
	consensus.ABCI.VoteExtensionsEnableHeight = 1
	consensus.Block.MaxBytes = min(params.blockBytes(consensus.Evidence.MaxBytes), cmttypes.MaxBlockSizeBytes)
	if err := params.validate(); err != nil {
		return nil, err
	}
	return checkGenesis(&cmttypes.GenesisDoc{
		GenesisTime: at.UTC(), ChainID: chainID, ConsensusParams: consensus, Validators: validators, AppState: state,
	})
}

// LoadGenesis reads a genesis file, and refuses one that could stall its chain.
func LoadGenesis(path string) (*Genesis, error) {
	data, err := userfile.Read(path, maxGenesisBytes)
	if err != nil {
		return nil, err
	}
	g, err := ParseGenesis(data)
	if err != nil {
		return nil, userfile.InFile(path, err)
	}
	return g, nil
}

// ParseGenesis is LoadGenesis for a file's content.
func ParseGenesis(data []byte) (*Genesis, error) {
	if err := userfile.CheckJSON(data); err != nil {
		return nil, err
	}
	doc := new(cmttypes.GenesisDoc)
	if err := cmtjson.Unmarshal(data, doc); err != nil {
		return nil, nameField(data, err)
	}
	if doc.GenesisTime.IsZero() {
		return nil, errors.New("genesis_time is missing")
	}
	return checkGenesis(doc)
}

// nameField finds the field that does not decode, which CometBFT does not tell.
func nameField(data []byte, cause error) error {
	var fields map[string]json.RawMessage
	_ = json.Unmarshal(data, &fields) // what is no object has no field to name
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		alone, _ := json.Marshal(map[string]json.RawMessage{name: fields[name]}) // it has just been decoded
		if err := cmtjson.Unmarshal(alone, new(cmttypes.GenesisDoc)); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return cause
}

func checkGenesis(doc *cmttypes.GenesisDoc) (*Genesis, error) {
	seen := map[string]bool{}
	for _, v := range doc.Validators {
		switch {
		case v.PubKey == nil || v.PubKey.Type() != cmttypes.ABCIPubKeyTypeEd25519:
			return nil, fmt.Errorf("validator %q has no Ed25519 key", v.Name)
		case v.Power < 1 || v.Power > authz.MaxPower:
			return nil, fmt.Errorf("validator %q has power %d, which must be between 1 and %d", v.Name, v.Power, authz.MaxPower)
		case seen[string(v.PubKey.Bytes())]:
			return nil, fmt.Errorf("validator %q is listed twice", v.Name)
		}
		if _, err := keyring.ParsePublic(hex.EncodeToString(v.PubKey.Bytes())); err != nil {
			return nil, fmt.Errorf("validator %q: %w", v.Name, err)
		}
		seen[string(v.PubKey.Bytes())] = true
	}
	if err := doc.ValidateAndComplete(); err != nil {
		return nil, err
	}
	g := &Genesis{Doc: doc}
	if err := userfile.DecodeJSON(doc.AppState, genesisFormat, &g.Params); err != nil {
		// Its lines count from the start of app_state, not of the file.
		if e, ok := errors.AsType[*userfile.LineError](err); ok {
			err = e.Err
		}
		return nil, fmt.Errorf("app_state: %w", err)
	}
	if err := g.Params.validate(); err != nil {
		return nil, err
	}
	// One spelling, so that operators get one hash however the file was saved.
	var err error
	if doc.AppState, err = json.Marshal(g.Params); err != nil {
		return nil, err
	}
	if g.admins, err = sortedKeys("admins", g.Params.Admins); err != nil {
		return nil, err
	}
	if g.registrars, err = sortedKeys("registrars", g.Params.Registrars); err != nil {
		return nil, err
	}
	g.publishers = map[string][]byte{}
	for _, text := range slices.Sorted(maps.Keys(g.Params.PublisherKeys)) {
		validator, _ := hex.DecodeString(text) // only a validator's key is in seen
		if !seen[string(validator)] || g.publishers[string(validator)] != nil {
			return nil, fmt.Errorf("publisher_keys: %.80q is not a validator's key, or is listed twice", text)
		}
		if g.publishers[string(validator)], err = keyring.ParsePublic(g.Params.PublisherKeys[text]); err != nil {
			return nil, fmt.Errorf("publisher_keys: %w", err)
		}
	}
	return g, g.checkConsensus()
}

func (g *Genesis) checkConsensus() error {
	doc, block := g.Doc, g.Doc.ConsensusParams.Block.MaxBytes
	if block == -1 {
		block = cmttypes.MaxBlockSizeBytes
	}
	switch need := g.Params.blockBytes(doc.ConsensusParams.Evidence.MaxBytes); {
	case doc.InitialHeight != 1:
		return errors.New("initial_height must be 1")
	case len(doc.AppHash) != 0:
		return errors.New("app_hash must be empty")
	case doc.ConsensusParams.ABCI.VoteExtensionsEnableHeight != 1:
		return errors.New("vote_extensions_enable_height must be 1: reports travel in vote extensions")
	case !slices.Contains(doc.ConsensusParams.Validator.PubKeyTypes, cmttypes.ABCIPubKeyTypeEd25519):
		return errors.New("pub_key_types must allow ed25519")
	case len(doc.Validators) == 0 || len(doc.Validators) > g.Params.MaxValidators:
		return fmt.Errorf("there are %d validators, and there must be between 1 and max_validators, %d", len(doc.Validators), g.Params.MaxValidators)
	case block < need:
		return fmt.Errorf("blocks of %d bytes are too small for the shares and reports, which need %d: raise max_bytes, or lower share or max_validators", block, need)
	}
	return nil
}

func sortedKeys(what string, texts []string) ([][]byte, error) {
	var keys [][]byte
	for _, text := range texts {
		key, err := keyring.ParsePublic(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", what, err)
		}
		at, repeated := slices.BinarySearchFunc(keys, []byte(key), bytes.Compare)
		if repeated {
			return nil, fmt.Errorf("%s: %s is listed twice", what, text)
		}
		keys = slices.Insert(keys, at, []byte(key))
	}
	return keys, nil
}

// Machine returns the chain's authorization object.
func (g *Genesis) Machine() authz.Machine {
	p := g.Params
	return authz.Machine{ChainID: g.Doc.ChainID, Params: &pb.Params{
		Share: uint32(p.Share), ResourceShare: uint32(p.ResourceShare), MaxExecute: uint32(p.MaxExecute),
		MaxValidators: uint32(p.MaxValidators), Admins: g.admins, AdminThreshold: uint32(p.AdminThreshold), Protocol: uint32(p.Protocol),
	}}
}

// Governance returns the first validators and registrars.
func (g *Genesis) Governance() *pb.Governance {
	first := &pb.Governance{Registrars: &pb.Registrars{Anyone: g.Params.AnyoneMayRegister, Keys: g.registrars}}
	for _, v := range g.Doc.Validators {
		first.Validators = append(first.Validators, &pb.Validator{PublicKey: v.PubKey.Bytes(), Power: v.Power, PublisherKey: g.publishers[string(v.PubKey.Bytes())]})
	}
	slices.SortFunc(first.Validators, func(a, b *pb.Validator) int { return bytes.Compare(a.PublicKey, b.PublicKey) })
	return first
}

// Encode returns the genesis file's content.
func (g *Genesis) Encode() ([]byte, error) {
	data, err := cmtjson.MarshalIndent(g.Doc, "", "  ")
	return append(data, '\n'), err
}

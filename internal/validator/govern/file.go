package govern

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// A change that format 1 can hold is written in it, for admins on any version.
	fileFormat   = 2
	maxFileBytes = 128 << 10
)

type file struct {
	Format     int             `json:"format"`
	ChainID    string          `json:"chain_id"`
	Sequence   uint64          `json:"sequence"`
	Nonce      string          `json:"nonce"`
	Validators []fileValidator `json:"validators,omitzero"`
	Registrars *Registrars     `json:"registrars,omitzero"`
	Upgrade    *Upgrade        `json:"upgrade,omitzero"`
	Admins     *Admins         `json:"admins,omitzero"`
	Names      []fileName      `json:"names,omitzero"`
	Suspend    []string        `json:"suspend,omitzero"`
	Restore    []string        `json:"restore,omitzero"`
	Signatures []fileSignature `json:"signatures"`
}

type fileName struct {
	Key  string `json:"validator_key"`
	Name string `json:"name"`
}

// An Upgrade is a move to a newer protocol.
type Upgrade struct {
	Protocol uint32 `json:"protocol"`
	// Height is the first block under it. In a change, 0 is as soon as possible.
	Height int64 `json:"height"`
}

// Admins are the keys, in hex, of which Threshold must sign a change.
type Admins struct {
	Keys      []string `json:"keys"`
	Threshold uint32   `json:"threshold"`
}

// Parse checks each key.
func (a Admins) Parse() (*pb.Admins, error) {
	keys, err := parseKeys("admins", a.Keys)
	return &pb.Admins{Keys: keys, Threshold: a.Threshold}, err
}

type fileValidator struct {
	Key string `json:"validator_key"`
	// Power is a pointer, or a lost line would remove the validator.
	Power        *int64 `json:"power"`
	PublisherKey string `json:"publisher_key,omitzero"`
}

type fileSignature struct {
	Admin     string `json:"admin"`
	Signature string `json:"signature"`
}

// Registrars says who may register a policy, with keys in hex.
type Registrars struct {
	Anyone bool     `json:"anyone"`
	Keys   []string `json:"keys"`
}

// Parse checks each key.
func (r Registrars) Parse() (*pb.Registrars, error) {
	keys, err := parseKeys("registrars", r.Keys)
	return &pb.Registrars{Anyone: r.Anyone, Keys: keys}, err
}

func parseKeys(what string, texts []string) (keys [][]byte, err error) {
	for _, text := range texts {
		key, err := keyring.ParsePublic(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", what, err)
		}
		keys = append(keys, key)
	}
	return keys, nil
}

func inHex(keys [][]byte) []string {
	texts := []string{}
	for _, key := range keys {
		texts = append(texts, hex.EncodeToString(key))
	}
	return texts
}

// Encode returns the content of a change file.
func (c *Change) Encode() ([]byte, error) {
	g := c.body.GetGovern()
	f := file{Format: 1, ChainID: c.chainID, Sequence: g.Sequence, Nonce: hex.EncodeToString(c.body.Nonce), Signatures: []fileSignature{}}
	for _, v := range g.Validators {
		f.Validators = append(f.Validators, fileValidator{hex.EncodeToString(v.PublicKey), &v.Power, hex.EncodeToString(v.PublisherKey)})
	}
	if r := g.Registrars; r != nil {
		f.Registrars = &Registrars{r.Anyone, inHex(r.Keys)}
	}
	if u := g.Upgrade; u != nil {
		f.Upgrade = &Upgrade{u.Protocol, u.Height}
	}
	if a := g.Admins; a != nil {
		f.Admins = &Admins{inHex(a.Keys), a.Threshold}
	}
	for _, n := range g.Names {
		f.Names = append(f.Names, fileName{hex.EncodeToString(n.PublicKey), n.Name})
	}
	if f.Suspend, f.Restore = g.Suspend, g.Restore; f.Upgrade != nil || f.Admins != nil || len(f.Names)+len(f.Suspend)+len(f.Restore) > 0 {
		f.Format = fileFormat
	}
	for _, s := range c.signatures {
		f.Signatures = append(f.Signatures, fileSignature{hex.EncodeToString(s.PublicKey), hex.EncodeToString(s.Signature)})
	}
	data, err := json.MarshalIndent(f, "", "  ")
	return append(data, '\n'), err
}

// Read reads a change file, and verifies the signatures in it.
func Read(path string) (*Change, error) {
	data, err := userfile.Read(path, maxFileBytes)
	if err != nil {
		return nil, err
	}
	c, err := parse(data)
	if err != nil {
		return nil, userfile.InFile(path, fmt.Errorf("not a usable change: %w", err))
	}
	return c, nil
}

func parse(data []byte) (*Change, error) {
	var f file
	if err := userfile.DecodeJSON(data, fileFormat, &f); err != nil {
		return nil, err
	}
	g, err := f.govern()
	if err != nil {
		return nil, err
	}
	if f.ChainID == "" || len(f.ChainID) > cmttypes.MaxChainIDLen {
		return nil, fmt.Errorf(`"chain_id" must have 1 to %d bytes`, cmttypes.MaxChainIDLen)
	}
	nonce, err := hex.DecodeString(strings.TrimSpace(f.Nonce))
	if err != nil {
		return nil, errors.New(`"nonce" is not hex`)
	}
	c, err := newChange(f.ChainID, nonce, g)
	if err != nil {
		return nil, err
	}
	for _, s := range f.Signatures {
		key, err := keyring.ParsePublic(s.Admin)
		if err != nil {
			return nil, fmt.Errorf("admin: %w", err)
		}
		signature, err := hex.DecodeString(strings.TrimSpace(s.Signature))
		if err != nil {
			return nil, fmt.Errorf("the signature of %x is not hex", []byte(key))
		}
		if err := c.add(&pb.Signature{PublicKey: key, Signature: signature}); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (f *file) govern() (g *pb.Govern, err error) {
	g = &pb.Govern{Sequence: f.Sequence, Suspend: f.Suspend, Restore: f.Restore}
	for _, v := range f.Validators {
		if v.Power == nil {
			return nil, fmt.Errorf(`validator %.64q has no "power"`, v.Key)
		}
		parsed, err := ParseValidator(v.Key, v.PublisherKey, *v.Power)
		if err != nil {
			return nil, err
		}
		g.Validators = append(g.Validators, parsed)
	}
	for _, n := range f.Names {
		key, err := keyring.ParsePublic(n.Key)
		if err != nil {
			return nil, fmt.Errorf("names: %w", err)
		}
		g.Names = append(g.Names, &pb.ValidatorName{PublicKey: key, Name: n.Name})
	}
	if u := f.Upgrade; u != nil {
		g.Upgrade = &pb.Upgrade{Protocol: u.Protocol, Height: u.Height}
	}
	if f.Admins != nil {
		if g.Admins, err = f.Admins.Parse(); err != nil {
			return nil, err
		}
	}
	if f.Registrars != nil {
		g.Registrars, err = f.Registrars.Parse()
	}
	return g, err
}

// ParseValidator reads keys in hex. The publisher key may be empty.
func ParseValidator(key, publisherKey string, power int64) (v *pb.Validator, err error) {
	v = &pb.Validator{Power: power}
	if v.PublicKey, err = keyring.ParsePublic(key); err != nil {
		return nil, fmt.Errorf("validator_key: %w", err)
	}
	if publisherKey != "" {
		if v.PublisherKey, err = keyring.ParsePublic(publisherKey); err != nil {
			return nil, fmt.Errorf("publisher_key: %w", err)
		}
	}
	return v, nil
}

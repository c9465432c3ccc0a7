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
	fileFormat   = 1
	maxFileBytes = 128 << 10
)

type file struct {
	Format     int             `json:"format"`
	ChainID    string          `json:"chain_id"`
	Sequence   uint64          `json:"sequence"`
	Nonce      string          `json:"nonce"`
	Validators []fileValidator `json:"validators,omitzero"`
	Registrars *Registrars     `json:"registrars,omitzero"`
	Signatures []fileSignature `json:"signatures"`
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
	parsed := &pb.Registrars{Anyone: r.Anyone}
	for _, text := range r.Keys {
		key, err := keyring.ParsePublic(text)
		if err != nil {
			return nil, fmt.Errorf("registrars: %w", err)
		}
		parsed.Keys = append(parsed.Keys, key)
	}
	return parsed, nil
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
	f := file{Format: fileFormat, ChainID: c.chainID, Sequence: g.Sequence, Nonce: hex.EncodeToString(c.body.Nonce), Signatures: []fileSignature{}}
	for _, v := range g.Validators {
		f.Validators = append(f.Validators, fileValidator{hex.EncodeToString(v.PublicKey), &v.Power, hex.EncodeToString(v.PublisherKey)})
	}
	if r := g.Registrars; r != nil {
		f.Registrars = &Registrars{r.Anyone, inHex(r.Keys)}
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
	g = &pb.Govern{Sequence: f.Sequence}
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

package node

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
)

const maxKeyFileBytes = 1 << 20

// Identity is the public part of a node's keys.
type Identity struct {
	NodeID    p2p.ID
	Validator crypto.PubKey
	// Publisher is nil if the node has no publisher key.
	Publisher crypto.PubKey
}

// PublisherKeyFile holds the key that signs what a validator publishes.
func PublisherKeyFile(s *config.Settings) string {
	return filepath.Join(s.RootDir, "config", "publisher_key.json")
}

// EnsurePublisherKey makes a node's publisher key unless it exists.
func EnsurePublisherKey(s *config.Settings) error {
	return createJSON(PublisherKeyFile(s), p2p.NodeKey{PrivKey: ed25519.GenPrivKey()})
}

// EnsureKeys makes a node's p2p key and validator key, unless they exist or a
// remote signer holds the latter.
func EnsureKeys(s *config.Settings) (Identity, error) {
	pv := privval.NewFilePV(ed25519.GenPrivKey(), "", "")
	// The signing state goes first: beside an existing key, a missing one means
	// that the validator could sign twice, and must not be made anew.
	if _, err := userfile.Read(s.PrivValidatorKeyFile(), maxKeyFileBytes); errors.Is(err, fs.ErrNotExist) && s.App.ValidatorKey == "" {
		if err := errors.Join(createJSON(s.PrivValidatorStateFile(), pv.LastSignState), createJSON(s.PrivValidatorKeyFile(), pv.Key)); err != nil {
			return Identity{}, err
		}
	}
	if err := createJSON(s.NodeKeyFile(), p2p.NodeKey{PrivKey: ed25519.GenPrivKey()}); err != nil {
		return Identity{}, err
	}
	return LoadIdentity(s)
}

// LoadIdentity reads a node's keys, and makes none.
func LoadIdentity(s *config.Settings) (Identity, error) {
	k, err := loadKeys(s)
	return k.Identity, err
}

type keyFile interface {
	privval.FilePVKey | privval.FilePVLastSignState | p2p.NodeKey
}

func createJSON[T keyFile](path string, v T) error {
	data, err := cmtjson.MarshalIndent(v, "", "  ")
	if err != nil {
		return err
	}
	if err := userfile.Create(path, data); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

func readJSON[T keyFile](path string) (v T, err error) {
	data, err := userfile.Read(path, maxKeyFileBytes)
	if err == nil && cmtjson.Unmarshal(data, &v) != nil {
		err = damagedKey(path)
	}
	return v, err
}

func damagedKey(path string) error {
	return fmt.Errorf("%s is damaged: restore it from a backup", path)
}

func usable(key crypto.PrivKey) bool {
	k, ok := key.(ed25519.PrivKey)
	return ok && len(k) == ed25519.PrivateKeySize && [32]byte(k[32:]) != [32]byte{} && k.PubKey().VerifySignature(nil, mustSign(k))
}

func mustSign(key ed25519.PrivKey) []byte {
	signature, _ := key.Sign(nil) // Ed25519 signing cannot fail
	return signature
}

// keys are all that a node's home holds.
type keys struct {
	Identity
	node *p2p.NodeKey
	// signer is nil with a remote signer.
	signer *privval.FilePV
	// publishing are the keys that could sign an envelope.
	publishing []crypto.PrivKey
}

func loadKeys(s *config.Settings) (k keys, err error) {
	nodeKey, err := readKey(s.NodeKeyFile())
	if err != nil {
		return keys{}, err
	}
	k.node = &p2p.NodeKey{PrivKey: nodeKey}
	k.NodeID = k.node.ID()
	if publisher, err := readKey(PublisherKeyFile(s)); err == nil {
		k.Publisher, k.publishing = publisher.PubKey(), []crypto.PrivKey{publisher}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return keys{}, err
	}
	// A key file is not even read then: the cometbft binary makes up an unused one.
	if s.App.ValidatorKey != "" {
		public, err := keyring.ParsePublic(s.App.ValidatorKey)
		k.Validator = ed25519.PubKey(public)
		return k, err
	}
	key, err := readJSON[privval.FilePVKey](s.PrivValidatorKeyFile())
	switch remote := s.PrivValidatorListenAddr != ""; {
	case remote && errors.Is(err, fs.ErrNotExist):
		return keys{}, errors.New("priv_validator_laddr is set and there is no validator key file: set app.validator_key to the signer's public key")
	case err != nil:
		return keys{}, err
	case !usable(key.PrivKey):
		return keys{}, damagedKey(s.PrivValidatorKeyFile())
	case !remote:
		k.signer, err = loadSigner(s, key.PrivKey)
	}
	k.Validator, k.publishing = key.PrivKey.PubKey(), append(k.publishing, key.PrivKey)
	return k, err
}

func readKey(path string) (crypto.PrivKey, error) {
	file, err := readJSON[p2p.NodeKey](path)
	if err == nil && !usable(file.PrivKey) {
		err = damagedKey(path)
	}
	return file.PrivKey, err
}

// loadSigner does not use privval.LoadFilePV, which exits the process on error.
func loadSigner(s *config.Settings, key crypto.PrivKey) (*privval.FilePV, error) {
	state, err := readJSON[privval.FilePVLastSignState](s.PrivValidatorStateFile())
	if err != nil {
		return nil, err
	}
	pv := privval.NewFilePV(key, s.PrivValidatorKeyFile(), s.PrivValidatorStateFile())
	last := &pv.LastSignState
	last.Height, last.Round, last.Step, last.Signature, last.SignBytes = state.Height, state.Round, state.Step, state.Signature, state.SignBytes
	return pv, nil
}

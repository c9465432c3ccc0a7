package node

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/userfile"
)

const maxKeyFileBytes = 1 << 20

// Identity is the public part of a node's keys.
type Identity struct {
	NodeID    p2p.ID
	Validator crypto.PubKey
}

// EnsureKeys makes a node's validator key and p2p key unless they exist.
func EnsureKeys(s *config.Settings) (Identity, error) {
	pv := privval.NewFilePV(ed25519.GenPrivKey(), "", "")
	// The signing state goes first: beside an existing key, a missing one means
	// that the validator could sign twice, and must not be made anew.
	if _, err := userfile.Read(s.PrivValidatorKeyFile(), maxKeyFileBytes); errors.Is(err, fs.ErrNotExist) {
		if err := errors.Join(createJSON(s.PrivValidatorStateFile(), pv.LastSignState), createJSON(s.PrivValidatorKeyFile(), pv.Key)); err != nil {
			return Identity{}, err
		}
	}
	if err := createJSON(s.NodeKeyFile(), p2p.NodeKey{PrivKey: ed25519.GenPrivKey()}); err != nil {
		return Identity{}, err
	}
	signer, nodeKey, err := loadKeys(s)
	if err != nil {
		return Identity{}, err
	}
	return Identity{nodeKey.ID(), signer.Key.PubKey}, nil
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

// loadKeys does not use privval.LoadFilePV, which exits the process on error.
func loadKeys(s *config.Settings) (*privval.FilePV, *p2p.NodeKey, error) {
	key, badKey := readJSON[privval.FilePVKey](s.PrivValidatorKeyFile())
	state, badState := readJSON[privval.FilePVLastSignState](s.PrivValidatorStateFile())
	nodeKey, badNodeKey := readJSON[p2p.NodeKey](s.NodeKeyFile())
	switch err := errors.Join(badKey, badState, badNodeKey); {
	case err != nil:
		return nil, nil, err
	case !usable(key.PrivKey):
		return nil, nil, damagedKey(s.PrivValidatorKeyFile())
	case !usable(nodeKey.PrivKey):
		return nil, nil, damagedKey(s.NodeKeyFile())
	}
	pv := privval.NewFilePV(key.PrivKey, s.PrivValidatorKeyFile(), s.PrivValidatorStateFile())
	last := &pv.LastSignState
	last.Height, last.Round, last.Step, last.Signature, last.SignBytes = state.Height, state.Round, state.Step, state.Signature, state.SignBytes
	return pv, &nodeKey, nil
}

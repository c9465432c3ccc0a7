package node

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/privval"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// As in CometBFT.
const signerRetries, signerRetryAfter = 50, 100 * time.Millisecond

// openSigner returns what signs this node's votes, and a function that ends any
// wait for it. It waits for a remote signer to dial in, which CometBFT would do
// for three seconds only.
func (n *Node) openSigner(k keys, abort <-chan struct{}) (_ cmttypes.PrivValidator, hangUp func() error, _ error) {
	if k.signer != nil {
		return k.signer, func() error { return nil }, nil
	}
	endpoint, err := privval.NewSignerListenerFromAddr(n.settings.PrivValidatorListenAddr, k.node.PrivKey, untilStop{n.logger, n})
	if err != nil {
		return nil, nil, fmt.Errorf("priv_validator_laddr: %w", err)
	}
	client, err := privval.NewSignerClient(endpoint, n.genesis.Doc.ChainID)
	if err != nil {
		return nil, nil, fmt.Errorf("priv_validator_laddr: %w", err)
	}
	n.onStop(endpoint.Stop)
	n.appLog().Info("waiting for the remote signer", "address", n.settings.PrivValidatorListenAddr)
	for client.WaitForConnection(signerRetryAfter) != nil {
		select {
		case <-abort:
			return nil, nil, ErrAborted
		default:
		}
	}
	signer := remoteSigner{privval.NewRetrySignerClient(client, signerRetries, signerRetryAfter), k.Validator, n}
	if _, err := signer.GetPubKey(); err != nil {
		return nil, nil, fmt.Errorf("asking the remote signer for its key: %w", err)
	}
	return signer, signer.Close, nil
}

// A remoteSigner must hold the key that the application takes for its own.
type remoteSigner struct {
	*privval.RetrySignerClient
	want crypto.PubKey
	node *Node
}

// GetPubKey is asked after every block, so it also notices a change of signer.
func (s remoteSigner) GetPubKey() (crypto.PubKey, error) {
	key, err := s.RetrySignerClient.GetPubKey()
	if err == nil && !s.want.Equals(key) {
		err = SetupError{fmt.Errorf("the remote signer holds the key %x, and this node's validator key is %x", key.Bytes(), s.want.Bytes())}
		s.node.fail(err)
		return nil, err
	}
	return key, err
}

// untilStop drops the errors that CometBFT's listeners log as they are closed.
type untilStop struct {
	log.Logger
	node *Node
}

func (l untilStop) With(keyvals ...any) log.Logger {
	return untilStop{l.Logger.With(keyvals...), l.node}
}

func (l untilStop) Error(msg string, keyvals ...any) {
	select {
	case <-l.node.stopping:
	default:
		l.Logger.Error(msg, keyvals...)
	}
}

// checkPublisher says so if the chain knows this validator by a key that it
// lacks. That is no reason to stop: its votes still count, and the blocks that
// it has yet to sync may name the key that it has.
func (n *Node) checkPublisher(db store.DB, self []byte, keys []crypto.PrivKey) error {
	state, err := store.Open(db)
	if err != nil {
		return err
	}
	view, governance := state.View(), n.genesis.Governance()
	if state.Head().Size_ > 0 {
		governance = authz.CurrentGovernance(view)
	}
	at := slices.IndexFunc(governance.GetValidators(), func(v *pb.Validator) bool {
		return bytes.Equal(crypto.AddressHash(v.PublicKey), self)
	})
	if at < 0 {
		n.appLog().Info("this node is not a validator", "height", state.Head().Height)
		return view.Err()
	}
	v := governance.Validators[at]
	_, wanted := authz.ValidatorKeys(view, self)
	for _, fallback := range [][]byte{v.PublisherKey, v.PublicKey} {
		if len(wanted) == 0 {
			wanted = fallback
		}
	}
	if !slices.ContainsFunc(keys, func(key crypto.PrivKey) bool { return bytes.Equal(key.PubKey().Bytes(), wanted) }) {
		n.appLog().Error("this validator lacks its publisher key, and cannot publish commands: restore the file, or have the admins record a new key",
			"file", PublisherKeyFile(n.settings), "key_on_record", hex.EncodeToString(wanted))
	}
	return view.Err()
}

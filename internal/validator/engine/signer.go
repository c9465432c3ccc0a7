// CometBFT waits only three seconds for a remote signer, and takes whatever key
// it holds. This file relies on it asking for the key after every block.

package engine

import (
	"fmt"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
)

// As in CometBFT.
const signerRetries, signerRetryAfter = 50, 100 * time.Millisecond

// A RemoteSigner must hold the key that the application takes for its own.
type RemoteSigner struct {
	*privval.RetrySignerClient
	want crypto.PubKey
	host *Host
}

// AwaitSigner waits until a signer with the key want dials in. Closing the
// signer ends any later wait for it.
func (h *Host) AwaitSigner(nodeKey *p2p.NodeKey, want crypto.PubKey, abort <-chan struct{}) (*RemoteSigner, error) {
	endpoint, err := privval.NewSignerListenerFromAddr(h.Settings.PrivValidatorListenAddr, nodeKey.PrivKey, untilStop{h.Logger, h})
	if err != nil {
		return nil, fmt.Errorf("priv_validator_laddr: %w", err)
	}
	client, err := privval.NewSignerClient(endpoint, h.Genesis.ChainID)
	if err != nil {
		return nil, fmt.Errorf("priv_validator_laddr: %w", err)
	}
	h.OnStop(endpoint.Stop)
	h.AppLog().Info("waiting for the remote signer", "address", h.Settings.PrivValidatorListenAddr)
	for client.WaitForConnection(signerRetryAfter) != nil {
		select {
		case <-abort:
			return nil, ErrAborted
		default:
		}
	}
	signer := &RemoteSigner{privval.NewRetrySignerClient(client, signerRetries, signerRetryAfter), want, h}
	if _, err := signer.GetPubKey(); err != nil {
		return nil, fmt.Errorf("asking the remote signer for its key: %w", err)
	}
	return signer, nil
}

// GetPubKey is asked after every block, so it also notices a change of signer.
func (s *RemoteSigner) GetPubKey() (crypto.PubKey, error) {
	key, err := s.RetrySignerClient.GetPubKey()
	if err == nil && !s.want.Equals(key) {
		err = SetupError{Err: fmt.Errorf("the remote signer holds the key %x, and this node's validator key is %x", key.Bytes(), s.want.Bytes())}
		s.host.Fail(err)
		return nil, err
	}
	return key, err
}

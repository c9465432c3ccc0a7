package fairmempool

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/crypto"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// CometBFT checks only that a header's proposer address is some validator's. A
// faulty proposer could thus fill a correct validator's share with commands
// that are held behind one which that validator alone can publish, and stall
// them for ever. So whoever's share is spent must sign for it.

func publishBytes(chainID string, height int64, proposer []byte, ids []string) []byte {
	joined := make([]byte, 0, len(ids)*sha256.Size)
	for _, id := range ids {
		joined = append(joined, id...)
	}
	all := sha256.Sum256(joined)
	// This starts with a zero byte, as no vote or proposal does.
	return wire.Frame("fairbind/publish/v1", []byte(chainID), wire.Uint64(uint64(height)), proposer, all[:])
}

// Sign sets the signature of an envelope that a proposer puts in a block.
// Rules.Propose does this itself.
func Sign(e *pb.Envelope, chainID string, height int64, proposer []byte, key crypto.PrivKey) error {
	ids := make([]string, len(e.Published))
	for i, tx := range e.Published {
		id := sha256.Sum256(tx)
		ids[i] = string(id[:])
	}
	return sign(e, ids, chainID, height, proposer, key)
}

func sign(e *pb.Envelope, ids []string, chainID string, height int64, proposer []byte, key crypto.PrivKey) (err error) {
	if e.Signature = nil; len(ids) > 0 {
		e.Signature, err = key.Sign(publishBytes(chainID, height, proposer, ids))
	}
	return err
}

func (r Rules) checkPublisher(b Block, published []Waiting, signature []byte) error {
	if len(published) == 0 {
		if len(signature) > 0 {
			return errors.New("the envelope is signed, and publishes nothing")
		}
		return nil
	}
	ids := make([]string, len(published))
	for i, w := range published {
		ids[i] = w.ID
	}
	key := r.Chain.PublisherKey(b.Proposer)
	if key == nil || !key.VerifySignature(publishBytes(r.ChainID, b.Height, b.Proposer, ids), signature) {
		return fmt.Errorf("%X did not sign for the commands that are published in its name", b.Proposer)
	}
	return nil
}

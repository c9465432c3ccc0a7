package node

import (
	"bytes"
	"encoding/hex"
	"slices"

	"github.com/cometbft/cometbft/crypto"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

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

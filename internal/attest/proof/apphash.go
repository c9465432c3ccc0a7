// Package proof defines the app hash, and ties facts to it and it to a trusted
// validator set.
package proof

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/crypto/merkle"
	cmtcrypto "github.com/cometbft/cometbft/proto/tendermint/crypto"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	factsPart = "facts"
	sizePart  = "facts_size"
	partCount = 4
	// maxFacts keeps tlog's arithmetic far from overflow.
	maxFacts = 1 << 60
	// maxOpsBytes is room for the longest key and path. Empty hashes decode to
	// many times their size, so it is checked first.
	maxOpsBytes = 4096
)

// Leaf encodes a key and a value as CometBFT's merkle.ValueOp expects.
func Leaf(key string, value []byte) []byte {
	sum := sha256.Sum256(value)
	leaf := append(binary.AppendUvarint(make([]byte, 0, len(key)+40), uint64(len(key))), key...)
	return append(append(leaf, sha256.Size), sum[:]...)
}

func sizeLeaf(size int64) []byte { return Leaf(sizePart, wire.Uint64(uint64(size))) }

// parts leaves out height and time: a block in which nothing happens must not
// change the app hash, or the chain never idles.
func parts(h *pb.Head) [][]byte {
	return [][]byte{Leaf(factsPart, h.FactsRoot), sizeLeaf(h.Size_), Leaf("params", h.ParamsHash), Leaf("waiting", h.WaitingHash)}
}

// AppHash is the simple Merkle root of the head's named parts.
func AppHash(h *pb.Head) []byte { return merkle.HashFromByteSlices(parts(h)) }

// Ops proves a fact to CometBFT's stock light client.
func Ops(h *pb.Head, index int64, key string, value []byte, path tlog.RecordProof) *cmtcrypto.ProofOps {
	leaf := tlog.RecordHash(Leaf(key, value))
	inLog := &merkle.Proof{Total: h.Size_, Index: index, LeafHash: leaf[:]}
	for i := range path {
		inLog.Aunts = append(inLog.Aunts, path[i][:])
	}
	_, inApp := merkle.ProofsFromByteSlices(parts(h))
	return &cmtcrypto.ProofOps{Ops: []cmtcrypto.ProofOp{
		merkle.NewValueOp([]byte(key), inLog).ProofOp(),
		merkle.NewValueOp([]byte(factsPart), inApp[0]).ProofOp(),
	}}
}

// FromOps takes the audit paths out of what Ops made. It verifies nothing.
func FromOps(ops *cmtcrypto.ProofOps) (*pb.Proof, error) {
	var inLog, inApp cmtcrypto.ValueOp
	if len(ops.GetOps()) != 2 || len(ops.Ops[0].Data)+len(ops.Ops[1].Data) > maxOpsBytes ||
		inLog.Unmarshal(ops.Ops[0].Data) != nil || inApp.Unmarshal(ops.Ops[1].Data) != nil {
		return nil, errors.New("the answer has no readable proof")
	}
	return &pb.Proof{
		Index: inLog.Proof.GetIndex(), Size_: inLog.Proof.GetTotal(),
		Path: inLog.Proof.GetAunts(), Parts: inApp.Proof.GetAunts(),
	}, nil
}

// CheckFact verifies that a key has a value under an app hash.
func CheckFact(p *pb.Proof, key string, value, appHash []byte) error {
	if p.Size_ > maxFacts || len(p.Parts) != 2 {
		return errors.New("the proof has the wrong shape")
	}
	leaf := tlog.RecordHash(Leaf(key, value))
	inLog := &merkle.Proof{Total: p.Size_, Index: p.Index, LeafHash: leaf[:], Aunts: p.Path}
	if err := inLog.ValidateBasic(); err != nil {
		return fmt.Errorf("the proof has the wrong shape: %w", err)
	}
	root, err := merkle.NewValueOp([]byte(key), inLog).Run([][]byte{value})
	if err != nil {
		return fmt.Errorf("the proof has the wrong shape: %w", err)
	}
	// Many sizes share one shape of path, so the size has a part of its own.
	size, part := tlog.RecordHash(sizeLeaf(p.Size_)), Leaf(factsPart, root[0])
	partHash := tlog.RecordHash(part)
	inApp := &merkle.Proof{Total: partCount, LeafHash: partHash[:], Aunts: p.Parts}
	if !bytes.Equal(p.Parts[0], size[:]) || inApp.ValidateBasic() != nil || inApp.Verify(appHash, part) != nil {
		return errors.New("the fact is not under the header's app hash")
	}
	return nil
}

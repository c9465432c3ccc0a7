package proof

import (
	"bytes"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/crypto/merkle"
	cmtversion "github.com/cometbft/cometbft/proto/tendermint/version"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/cometbft/cometbft/version"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type signers struct {
	*cmttypes.ValidatorSet
	keys map[string]ed25519.PrivKey
}

func newSigners(name string) signers {
	s := signers{keys: map[string]ed25519.PrivKey{}}
	var validators []*cmttypes.Validator
	for i := range 4 {
		key := ed25519.GenPrivKeyFromSecret(fmt.Append(nil, name, i))
		s.keys[string(key.PubKey().Address())], validators = key, append(validators, cmttypes.NewValidator(key.PubKey(), 10))
	}
	s.ValidatorSet = cmttypes.NewValidatorSet(validators)
	return s
}

// sign returns a header that the first votes validators have signed.
func (s signers) sign(t testing.TB, votes int, next signers, appHash []byte) *pb.SignedHeader {
	at := time.Unix(1_800_000_000, 0).UTC()
	header := &cmttypes.Header{
		Version: cmtversion.Consensus{Block: version.BlockProtocol}, ChainID: "test", Height: 5, Time: at,
		ValidatorsHash: s.Hash(), NextValidatorsHash: next.Hash(), AppHash: appHash, ProposerAddress: s.Validators[0].Address,
	}
	commit := &cmttypes.Commit{Height: 5, Round: 1, BlockID: cmttypes.BlockID{Hash: header.Hash(), PartSetHeader: cmttypes.PartSetHeader{Total: 1, Hash: s.Hash()}}}
	for i, v := range s.Validators {
		if commit.Signatures = append(commit.Signatures, cmttypes.NewCommitSigAbsent()); i < votes {
			commit.Signatures[i] = cmttypes.CommitSig{BlockIDFlag: cmttypes.BlockIDFlagCommit, ValidatorAddress: v.Address, Timestamp: at}
			signature, err := s.keys[string(v.Address)].Sign(commit.VoteSignBytes("test", int32(i)))
			must(t, err)
			commit.Signatures[i].Signature = signature
		}
	}
	packed, err := Pack(header, commit, s.Validators)
	must(t, err)
	return packed
}

const key = "fact 2"

var value = []byte("value")

// provenFact returns the paths of the third of seven facts, and their app hash.
func provenFact(t testing.TB) (*pb.Proof, []byte) {
	var leaves [][]byte
	for i := range 7 {
		leaves = append(leaves, Leaf(fmt.Sprint("fact ", i), value))
	}
	root, proofs := merkle.ProofsFromByteSlices(leaves)
	var path tlog.RecordProof
	for _, aunt := range proofs[2].Aunts {
		path = append(path, tlog.Hash(aunt))
	}
	head := &pb.Head{Size_: 7, FactsRoot: root, ParamsHash: []byte("params"), WaitingHash: []byte("waiting")}
	p, err := FromOps(Ops(head, 2, key, value, path))
	must(t, err)
	return p, AppHash(head)
}

func TestEveryByteOfAProofIsChecked(t *testing.T) {
	set := newSigners("first")
	p, appHash := provenFact(t)
	p.Header = set.sign(t, 3, set, appHash)
	check := func(data []byte, key string, value []byte) error {
		p, err := Decode(data)
		if err == nil {
			_, err = Trust{"test", [][]byte{set.Hash()}}.Check(p, key, value)
		}
		return err
	}
	data := wire.Encode(p)
	must(t, check(data, key, value))
	if check(data, "fact 3", value) == nil || check(data, key, []byte("other")) == nil {
		t.Error("the proof holds for another key or value")
	}
	for i := range data {
		altered := bytes.Clone(data)
		altered[i] ^= 1 << (i % 8)
		if check(altered, key, value) == nil || check(data[:i], key, value) == nil {
			t.Errorf("byte %d of %d is not checked", i, len(data))
		}
	}
	// Seven facts and eight give this one the same shape of path.
	if p.Size_ = 8; CheckFact(p, key, value, appHash) == nil {
		t.Error("the size of the log is not checked")
	}
}

func TestTrustFollowsLinks(t *testing.T) {
	first, second, third := newSigners("first"), newSigners("second"), newSigners("third")
	p, appHash := provenFact(t)
	p.Header = third.sign(t, 4, third, appHash)
	toSecond, toThird := first.sign(t, 3, second, nil), second.sign(t, 3, third, nil)
	check := func(chainID string, trusted signers, links ...*pb.SignedHeader) error {
		p.Links = links
		_, err := Trust{chainID, [][]byte{trusted.Hash()}}.Check(p, key, value)
		return err
	}
	must(t, check("test", first, toSecond, toThird))
	must(t, check("test", second, toSecond, toThird))
	for _, links := range [][]*pb.SignedHeader{nil, {toSecond}, {toThird}} {
		if err := check("test", first, links...); !errors.Is(err, ErrUntrusted) {
			t.Errorf("with a link missing: %v", err)
		}
	}
	if check("test", first, first.sign(t, 2, third, nil)) == nil {
		t.Error("half the power handed over the chain")
	}
	if check("other", third) == nil {
		t.Error("another chain's header was accepted")
	}
}

func TestDecodeLimitsWhatItAllocates(t *testing.T) {
	crowd := &pb.SignedHeader{}
	for range MaxValidators + 1 {
		crowd.Signers = append(crowd.Signers, &pb.Signer{})
	}
	for i, p := range []*pb.Proof{{Path: make([][]byte, 65)}, {Parts: make([][]byte, 3)}, {Header: crowd}, {Links: []*pb.SignedHeader{crowd}}} {
		if _, err := Decode(wire.Encode(p)); err == nil {
			t.Errorf("proof %d was decoded", i)
		}
	}
}

package proof

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"time"

	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// MaxValidators bounds a validator set.
	MaxValidators = 256
	// MaxLinks bounds the changes of validator set that one proof spans.
	MaxLinks = 1024
)

// Pack reduces a signed header and its validators to what a verifier checks.
func Pack(header *cmttypes.Header, commit *cmttypes.Commit, validators []*cmttypes.Validator) (*pb.SignedHeader, error) {
	if header == nil || commit == nil || len(commit.Signatures) != len(validators) {
		return nil, errors.New("the commit does not match its validators")
	}
	encoded, err := header.ToProto().Marshal()
	if err != nil {
		return nil, err
	}
	parts := commit.BlockID.PartSetHeader
	packed := &pb.SignedHeader{Header: encoded, Round: commit.Round, PartsTotal: parts.Total, PartsHash: parts.Hash}
	for i, v := range validators {
		if v == nil || v.PubKey == nil {
			return nil, errors.New("a validator has no key")
		}
		signer := &pb.Signer{PublicKey: v.PubKey.Bytes(), Power: v.VotingPower}
		if vote := commit.Signatures[i]; vote.BlockIDFlag == cmttypes.BlockIDFlagCommit {
			signer.TimeNs, signer.Signature = vote.Timestamp.UnixNano(), vote.Signature
		}
		packed.Signers = append(packed.Signers, signer)
	}
	return packed, nil
}

// DecodeHeader reads a signed header from a stranger.
func DecodeHeader(data []byte) (*pb.SignedHeader, error) {
	signed := new(pb.SignedHeader)
	if n, err := wire.Count(data, 5); err != nil || n > MaxValidators || wire.Decode(data, signed) != nil {
		return nil, errors.New("a signed header does not decode")
	}
	return signed, nil
}

// CheckHeader verifies that more than two thirds of a header's own validator
// set signed it. Whether that set is trusted is for the caller to decide.
func CheckHeader(chainID string, s *pb.SignedHeader) (*cmttypes.Header, error) {
	var raw cmtproto.Header
	if err := raw.Unmarshal(s.GetHeader()); err != nil {
		return nil, fmt.Errorf("the header does not decode: %w", err)
	}
	header, err := cmttypes.HeaderFromProto(&raw)
	if err != nil {
		return nil, fmt.Errorf("the header is invalid: %w", err)
	}
	if again, err := header.ToProto().Marshal(); err != nil || !bytes.Equal(again, s.Header) {
		return nil, errors.New("the header is not in its canonical encoding")
	}
	if header.ChainID != chainID {
		return nil, fmt.Errorf("the header is from chain %q, not %q", header.ChainID, chainID)
	}
	id := cmttypes.BlockID{Hash: header.Hash(), PartSetHeader: cmttypes.PartSetHeader{Total: s.PartsTotal, Hash: s.PartsHash}}
	set, commit, err := unpack(s)
	if err != nil {
		return nil, err
	}
	if !id.IsComplete() || !bytes.Equal(set.Hash(), header.ValidatorsHash) {
		return nil, errors.New("the validators or the block id do not match the header")
	}
	commit.Height, commit.BlockID = header.Height, id
	if err := set.VerifyCommit(chainID, id, header.Height, commit); err != nil {
		return nil, fmt.Errorf("the header is not signed by its validators: %.80s", err.Error())
	}
	return &header, nil
}

func unpack(s *pb.SignedHeader) (*cmttypes.ValidatorSet, *cmttypes.Commit, error) {
	if len(s.Signers) == 0 || len(s.Signers) > MaxValidators {
		return nil, nil, fmt.Errorf("the header has %d validators, where 1 to %d are allowed", len(s.Signers), MaxValidators)
	}
	set, commit := new(cmttypes.ValidatorSet), &cmttypes.Commit{Round: s.Round}
	for _, signer := range s.Signers {
		signed := len(signer.Signature) == ed25519.SignatureSize
		absent := len(signer.Signature) == 0 && signer.TimeNs == 0
		if len(signer.PublicKey) != ed25519.PublicKeySize || signed == absent ||
			signer.Power < 1 || signer.Power > cmttypes.MaxTotalVotingPower/MaxValidators {
			return nil, nil, errors.New("a validator's key, power or signature is malformed")
		}
		v, vote := cmttypes.NewValidator(cmted25519.PubKey(signer.PublicKey), signer.Power), cmttypes.NewCommitSigAbsent()
		if signed {
			vote = cmttypes.CommitSig{
				BlockIDFlag: cmttypes.BlockIDFlagCommit, ValidatorAddress: v.Address,
				Timestamp: time.Unix(0, signer.TimeNs).UTC(), Signature: signer.Signature,
			}
		}
		set.Validators, commit.Signatures = append(set.Validators, v), append(commit.Signatures, vote)
	}
	set.Proposer = set.Validators[0]
	return set, commit, nil
}

// ErrUntrusted means that a header is validly signed, but by strangers.
var ErrUntrusted = errors.New("the header is signed by a validator set that is not trusted")

// Trust is a chain and the hashes of validator sets that speak for it.
type Trust struct {
	ChainID string
	Sets    [][]byte
}

// ParseTrust reads the hashes of validator sets, as client.toml lists them.
func ParseTrust(chainID string, sets []string) (Trust, error) {
	t := Trust{ChainID: chainID}
	for _, text := range sets {
		set, err := wire.ParseHash(text)
		if err != nil {
			return t, fmt.Errorf("trust: %w", err)
		}
		t.Sets = append(t.Sets, set[:])
	}
	return t, nil
}

// Has reports whether a validator set is trusted.
func (t Trust) Has(set []byte) bool {
	return slices.ContainsFunc(t.Sets, func(s []byte) bool { return bytes.Equal(s, set) })
}

// Follow verifies links, each a header in which one validator set names the
// next, and returns the trust that they add up to. The links may start before
// the set that t trusts: those are checked, and add nothing.
func (t Trust) Follow(links []*pb.SignedHeader) (Trust, error) {
	t.Sets = slices.Clone(t.Sets)
	for i, link := range links {
		header, err := CheckHeader(t.ChainID, link)
		if err != nil {
			return t, fmt.Errorf("link %d: %w", i+1, err)
		}
		if t.Has(header.ValidatorsHash) && !t.Has(header.NextValidatorsHash) {
			t.Sets = append(t.Sets, header.NextValidatorsHash)
		}
	}
	return t, nil
}

// Check verifies a whole proof, offline, and returns its header.
func (t Trust) Check(p *pb.Proof, key string, value []byte) (*cmttypes.Header, error) {
	if len(p.Confirmations) > 0 {
		return nil, errors.New("the proof is an early confirmation, and has no header to verify offline")
	}
	t, err := t.Follow(p.Links)
	if err != nil {
		return nil, err
	}
	header, err := CheckHeader(t.ChainID, p.Header)
	if err != nil {
		return nil, err
	}
	if !t.Has(header.ValidatorsHash) {
		return nil, ErrUntrusted
	}
	return header, CheckFact(p, key, value, header.AppHash)
}

// Decode reads a proof from a stranger.
func Decode(data []byte) (*pb.Proof, error) {
	for _, limit := range []struct {
		field []protowire.Number
		most  int
	}{
		{[]protowire.Number{3}, 64}, {[]protowire.Number{4}, 2}, {[]protowire.Number{5, 5}, MaxValidators},
		{[]protowire.Number{7}, MaxValidators}, {[]protowire.Number{6}, MaxLinks}, {[]protowire.Number{6, 5}, len(data) / ed25519.PublicKeySize},
	} {
		if n, err := wire.Count(data, limit.field...); err != nil || n > limit.most {
			return nil, errors.New("the proof is not valid protobuf, or has too many parts")
		}
	}
	p := new(pb.Proof)
	if err := wire.Decode(data, p); err != nil {
		return nil, fmt.Errorf("the proof is %w", err)
	}
	return p, nil
}

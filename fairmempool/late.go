package fairmempool

import (
	"errors"
	"fmt"

	"github.com/cometbft/cometbft/crypto"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// On an idle chain no vote is under way to name a new command. So between two
// blocks a validator may report on the committed state. No round matters to such
// a late report, and its signer need not have voted.

func lateBytes(chainID string, height int64, report []byte) []byte {
	return wire.Frame("fairbind/late-report/v1", []byte(chainID), wire.Uint64(uint64(height)), report)
}

// SignLate signs an encoded report for the block of a height, with the publisher
// key of the validator at an address. Pool.Report of Rules.Idle makes the report.
func SignLate(chainID string, height int64, validator, report []byte, key crypto.PrivKey) (*pb.LateReport, error) {
	signature, err := key.Sign(lateBytes(chainID, height, report))
	return &pb.LateReport{Height: height, Report: &pb.SignedReport{Validator: validator, Report: report, Signature: signature, Late: true}}, err
}

// CheckLate verifies the size and signature of a late report. The state that it
// is about may be unknown yet, so that is all.
func CheckLate(chainID string, late *pb.LateReport, limits Limits, key crypto.PubKey) error {
	switch s := late.GetReport(); {
	case !s.GetLate() || len(s.Positions) > 0:
		return errors.New("it is not a whole late report")
	case len(s.Report) > limits.MaxReport:
		return fmt.Errorf("a late report of %d bytes is over the limit of %d", len(s.Report), limits.MaxReport)
	case key == nil || !key.VerifySignature(lateBytes(chainID, late.Height, s.Report), s.Signature):
		return fmt.Errorf("%X did not sign this late report for height %d", s.Validator, late.Height)
	}
	return nil
}

func (r Rules) signedLate(validator, report, signature []byte, height int64) bool {
	key := r.Chain.PublisherKey(validator)
	return r.Version >= Version2 && key != nil && key.VerifySignature(lateBytes(r.ChainID, height, report), signature)
}

package fairmempool

import (
	"cmp"
	"crypto/ed25519"
	"slices"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// Propose returns the transactions of a block that Check accepts: an envelope
// with the last commit's reports and the oldest of the unpublished commands,
// then what those reports let execute. It ignores req.Txs. Without the
// proposer's publisher key, it publishes nothing.
func (r Rules) Propose(req *abci.RequestPrepareProposal, unpublished []*Command, key crypto.PrivKey) [][]byte {
	commit := abci.CommitInfo{Round: req.LocalLastCommit.Round}
	for _, v := range req.LocalLastCommit.Votes {
		commit.Votes = append(commit.Votes, abci.VoteInfo{Validator: v.Validator, BlockIdFlag: v.BlockIdFlag})
	}
	envelope := &pb.Envelope{Version: envelopeVersion, Reports: r.chooseReports(req)}
	txs := [][]byte{nil}
	rest, room := r.Line, req.MaxTxBytes-envelopeSize(envelope)
	if step, err := r.execute(req.Height, commit, envelope.Reports); err == nil {
		for _, w := range step.Execute {
			txs = append(txs, w.Tx)
			room -= txSize(w.Tx)
		}
		rest = step.Line
	} else {
		room = -1
	}
	if room < 0 {
		// No quorum of reports verifies, as can happen right after block
		// sync, or none fits. The line then waits for the next block.
		envelope.Reports, txs, rest = nil, txs[:1], r.Line
		room = req.MaxTxBytes - envelopeSize(envelope)
	}
	share, ids := rest.shareOf(string(req.ProposerAddress), r.Limits), make([]string, 0, len(unpublished))
	for _, c := range unpublished {
		// A command costs the same inside the envelope as in a block.
		if room -= txSize(c.Tx); room < 0 || share.take(c) != nil {
			break
		}
		envelope.Published, ids = append(envelope.Published, c.Tx), append(ids, c.ID)
	}
	if key == nil || sign(envelope, ids, r.ChainID, req.Height, req.ProposerAddress, key) != nil {
		envelope.Published, envelope.Signature = nil, nil
	}
	if len(envelope.Reports)+len(envelope.Published) == 0 {
		return nil
	}
	txs[0] = wire.Encode(envelope)
	return txs
}

func txSize(tx []byte) int64 { return cmttypes.ComputeProtoSizeForTxs([]cmttypes.Tx{tx}) }

// envelopeSize allows for the longest tag and length before the envelope, and
// for its signature.
func envelopeSize(e *pb.Envelope) int64 { return int64(e.Size() + 6 + 2 + ed25519.SignatureSize) }

// chooseReports keeps every report that verifies, except that it sheds
// oversized ones, largest first, while a quorum remains. Late precommits skip
// VerifyVoteExtension and can carry almost a mebibyte of junk.
func (r Rules) chooseReports(req *abci.RequestPrepareProposal) []*pb.SignedReport {
	if len(r.Line) == 0 && !r.Tick {
		return nil
	}
	var total, signed int64
	var reports []*pb.SignedReport
	power := map[*pb.SignedReport]int64{}
	for _, v := range req.LocalLastCommit.Votes {
		total += v.Validator.Power
		s := &pb.SignedReport{Validator: v.Validator.Address, Report: v.VoteExtension, Signature: v.ExtensionSignature}
		if v.BlockIdFlag == cmtproto.BlockIDFlagCommit && r.signed(s, req.Height-1, req.LocalLastCommit.Round) {
			reports, power[s] = append(reports, s), v.Validator.Power
			signed += v.Validator.Power
		}
	}
	largestFirst := slices.SortedStableFunc(slices.Values(reports), func(a, b *pb.SignedReport) int {
		return cmp.Compare(len(b.Report), len(a.Report))
	})
	for _, s := range largestFirst {
		if len(s.Report) > MaxReportSize(len(r.Line)) && quorum(signed-power[s], total) {
			signed -= power[s]
			delete(power, s)
		}
	}
	return slices.DeleteFunc(reports, func(s *pb.SignedReport) bool { return power[s] == 0 })
}

package fairmempool

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"slices"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/internal/attest/quorum"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// Makings are what a proposer has for a block, beside the last commit.
type Makings struct {
	// Unpublished is its pool, oldest first. The last Young are left unpublished
	// even if they do not execute, since the next block may have them direct.
	Unpublished []*Command
	Young       int
	// Late holds late reports for this height, at most one of each validator.
	Late []*pb.SignedReport
	// Key is its publisher key. Without one it publishes nothing.
	Key crypto.PrivKey
}

// Propose is ProposeFrom with no late reports, and nothing young.
func (r Rules) Propose(req *abci.RequestPrepareProposal, unpublished []*Command, key crypto.PrivKey) [][]byte {
	return r.ProposeFrom(req, Makings{Unpublished: unpublished, Key: key})
}

// ProposeFrom returns the transactions of a block that Check accepts: an envelope
// with reports and the oldest of the unpublished commands, then what those reports
// let execute. It ignores req.Txs.
func (r Rules) ProposeFrom(req *abci.RequestPrepareProposal, m Makings) [][]byte {
	all := r.gather(req, m)
	chosen, direct := r.chooseDirect(all, req.Height, m.Unpublished)
	d := r.draft(req, chosen, direct)
	if d.room < 0 {
		d = r.draft(req, all, nil)
	}
	// No quorum of reports may verify, as can happen right after block sync, or
	// none may fit. The line then waits for the next block.
	if d.room < 0 {
		d = r.draft(req, all.with(nil), nil)
	}
	share, ids := d.step.Line.shareOf(string(req.ProposerAddress), r.Limits), make([]string, 0, len(m.Unpublished))
	for _, c := range m.due(all, d) {
		if d.at[c.ID] != 0 {
			continue
		}
		// A command costs the same inside the envelope as in a block.
		if d.room -= txSize(c.Tx); d.room < 0 || share.take(c) != nil {
			break
		}
		d.Published, ids = append(d.Published, c.Tx), append(ids, c.ID)
	}
	if m.Key == nil || sign(&d.Envelope, ids, r.ChainID, req.Height, req.ProposerAddress, m.Key) != nil {
		d.Published, d.Signature = nil, nil
	}
	if len(d.Reports)+len(d.Published) == 0 {
		return nil
	}
	d.txs[0] = wire.Encode(&d.Envelope)
	return d.txs
}

// due returns the commands to publish, unless they execute. The young are among
// them if others wait in line, or an older one is named and yet not direct. When rivals
// reach the validators in different orders without a pause, each is behind a later one
// in some report, and none could ever be direct. A full block has the same effect.
func (m Makings) due(all *poll, d *draft) []*Command {
	old := m.Unpublished[:len(m.Unpublished)-m.Young]
	if len(d.step.Line) > 0 || slices.ContainsFunc(old, func(c *Command) bool { return d.at[c.ID] == 0 && all.names(c.ID) }) {
		return m.Unpublished
	}
	return old
}

// A draft is a block that publishes nothing yet.
type draft struct {
	pb.Envelope
	step *Step
	txs  [][]byte
	// at has the index in txs of each direct command.
	at map[string]int
	// room is how many bytes are left.
	room int64
}

// draft takes the step of the poll if that is known, and else makes the one
// without direct commands.
func (r Rules) draft(req *abci.RequestPrepareProposal, t *poll, step *Step) *draft {
	if step == nil {
		if len(r.Line) == 0 && !r.Tick || !quorum.Of(powerOf(t.ballots), t.total) {
			t = t.with(nil)
		}
		step = r.execute(t, req.Height, nil)
	}
	d := &draft{Envelope: pb.Envelope{Version: envelopeVersion}, step: step, txs: [][]byte{nil}, at: map[string]int{}, room: req.MaxTxBytes}
	for _, w := range step.Execute {
		if w.Direct() {
			d.at[w.ID] = len(d.txs)
		}
		d.txs, d.room = append(d.txs, w.Tx), d.room-txSize(w.Tx)
	}
	for _, b := range t.ballots {
		d.Reports = append(d.Reports, shorten(b.signed, b.Named, d.at))
	}
	d.room -= envelopeSize(&d.Envelope)
	return d
}

func txSize(tx []byte) int64 { return cmttypes.ComputeProtoSizeForTxs([]cmttypes.Tx{tx}) }

// envelopeSize allows for the longest tag and length before the envelope, and
// for its signature.
func envelopeSize(e *pb.Envelope) int64 { return int64(e.Size() + 6 + 2 + ed25519.SignatureSize) }

// gather returns the freshest report of each validator that verifies. It sheds
// oversized ones, largest first, while a quorum remains: a precommit that comes
// after the commit skips VerifyVoteExtension, and can carry a mebibyte of junk.
func (r Rules) gather(req *abci.RequestPrepareProposal, m Makings) *poll {
	var commit abci.CommitInfo
	for _, v := range req.LocalLastCommit.Votes {
		commit.Votes = append(commit.Votes, abci.VoteInfo{Validator: v.Validator, BlockIdFlag: v.BlockIdFlag})
	}
	t := r.newPoll(commit)
	if len(r.Line) == 0 && !r.Tick && (r.Version < Version2 || len(m.Unpublished) == 0) {
		return t
	}
	for i, v := range req.LocalLastCommit.Votes {
		offered := []*pb.SignedReport{{Validator: v.Validator.Address, Report: v.VoteExtension, Signature: v.ExtensionSignature}}
		if at := slices.IndexFunc(m.Late, func(s *pb.SignedReport) bool { return bytes.Equal(s.Validator, v.Validator.Address) }); at >= 0 {
			offered = slices.Insert(offered, 0, m.Late[at])
		}
		var best *ballot
		for _, s := range offered {
			if best == nil || best.abstains {
				b, _ := r.read(t, s, s.Report, req.Height, req.LocalLastCommit.Round, commit.Votes[i]) // one that fails is left out
				best = cmp.Or(b, best)
			}
		}
		if best != nil {
			t.ballots = append(t.ballots, best)
		}
	}
	largestFirst := slices.SortedStableFunc(slices.Values(t.ballots), func(a, b *ballot) int {
		return cmp.Compare(len(b.signed.Report), len(a.signed.Report))
	})
	for _, b := range largestFirst {
		if b.abstains && len(b.signed.Report) > MaxReportSize(len(r.Line)) && quorum.Of(powerOf(t.ballots)-b.Power, t.total) {
			t.ballots = slices.DeleteFunc(t.ballots, func(other *ballot) bool { return other == b })
		}
	}
	return t
}

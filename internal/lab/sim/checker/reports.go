package checker

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

type lateAt struct {
	node   int
	height int64
	report string
}

// ReportedLate records that a correct node looked at its pool between two blocks,
// and the report that it signed for the second, if any.
func (k *Checker) ReportedLate(node int, height int64, report []byte, at time.Duration) {
	d := k.desk(node)
	d.look()
	if report != nil {
		d.lastVote, k.late[lateAt{node, height, string(report)}] = at, true
		k.checkStamps(d, report, at)
	}
}

// audit compares a block's reports with those that were really made.
func (k *Checker) audit(b Block, reports []*pb.SignedReport) *tally {
	height, t := k.height(), &tally{line: slices.Clone(k.Waiting), timeMs: b.TimeMs}
	for i := range b.Outcomes {
		if c := k.byTx[string(b.Txs[i+1])]; c.Published == 0 {
			t.line = append(t.line, c)
		}
	}
	direct, powers, seen := t.line[len(k.Waiting):], k.sets[height-1], map[int]bool{}
	var signed, naming, total int64
	for _, power := range powers {
		total += power
	}
	for _, r := range reports {
		node, whole, protocol := b.Nodes[string(r.Validator)], restore(r, b.Txs), k.Protocol(height-1)
		cast, made := k.cast[voteAt{node, height - 1, b.LastRound}]
		if made = made && cast == string(whole); r.Late {
			made, protocol = k.late[lateAt{node, height, string(whole)}], k.Protocol(height)
		}
		if seen[node] || !k.Faulty[node] && !made || r.Late && protocol == 1 {
			k.Fail(Evidence, "block %d has a report of node %d that is repeated, or is neither its vote in round %d nor made since", height, node, b.LastRound)
		}
		seen[node], signed = true, signed+powers[node]
		k.count(lateCarried, r.Late && !k.Faulty[node])
		k.count(lateAtUpgrade, r.Late && protocol > k.Protocol(height-1))
		k.count(namedByPosition, len(r.Positions) > 0)
		vote, named, counts := k.read(whole, protocol)
		if !counts {
			if !k.Faulty[node] {
				k.Fail(Evidence, "the report of node %d abstains in block %d", node, height)
			}
			continue
		}
		for _, c := range direct {
			if stamp, ok := named[sha256.Sum256(c.Tx)]; ok {
				vote.stamps = append(vote.stamps, stamp)
			} else {
				k.Fail(Evidence, "block %d executes %v, which does not wait, and which node %d does not name", height, c, node)
			}
		}
		if vote.power = powers[node]; len(vote.stamps) == len(t.line) {
			t.ballots, naming = append(t.ballots, vote), naming+vote.power
		}
	}
	if len(direct) > 0 {
		signed = naming
	}
	if len(b.Outcomes) > 0 && 3*signed <= 2*total {
		k.Fail(Evidence, "block %d executes on reports with %d of %d power", height, signed, total)
	}
	return t
}

// restore puts back the ids that a block gives as positions.
func restore(r *pb.SignedReport, txs [][]byte) []byte {
	var report pb.Report
	if len(r.Positions) == 0 || report.Unmarshal(r.Report) != nil {
		return r.Report
	}
	others := report.Named
	report.Named = nil
	for _, position := range numbers(r.Positions) {
		id := sha256.Sum256(txs[position])
		if position == 0 {
			others = others[copy(id[:], others):]
		}
		report.Named = append(report.Named, id[:]...)
	}
	whole, _ := report.Marshal() // what decoded will encode
	return whole
}

func numbers(packed []byte) (all []uint64) {
	for n, size := binary.Uvarint(packed); size > 0; n, size = binary.Uvarint(packed) {
		all, packed = append(all, n), packed[size:]
	}
	return all
}

// read returns a report's stamps for the waiting list and for what it names,
// unless it abstains.
func (k *Checker) read(whole []byte, protocol uint32) (vote ballot, named map[[sha256.Size]byte]int64, counts bool) {
	var report pb.Report
	if report.Unmarshal(whole) != nil {
		return vote, nil, false
	}
	waiting, names := len(k.Waiting), len(report.Named)/sha256.Size
	if len(whole) > maxReportSize(waiting, names) || len(report.Deltas) != waiting+names || protocol == 1 && (report.Through != 0 || names > 0) {
		return vote, nil, false
	}
	for i := 1; i < len(report.Deltas); i++ {
		report.Deltas[i] += report.Deltas[i-1]
	}
	named = map[[sha256.Size]byte]int64{}
	for i, stamp := range report.Deltas[waiting:] {
		named[[sha256.Size]byte(report.Named[i*sha256.Size:])] = stamp
	}
	namesWaiting := names > 0 && slices.ContainsFunc(k.Waiting, func(c *Command) bool { _, ok := named[sha256.Sum256(c.Tx)]; return ok })
	return ballot{stamps: report.Deltas[:waiting], through: report.Through}, named, len(named) == names && !namesWaiting
}

// maxReportSize is the most bytes that a report may take.
func maxReportSize(waiting, named int) int {
	size := 12 + 10*waiting + (waiting+7)/8
	if named > 0 {
		size += 33 + 3*waiting + 45*named
	}
	return size
}

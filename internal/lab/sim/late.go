package sim

import (
	"slices"
	"time"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

const (
	noCourier      = "network: a validator has no late reports"
	staleLate      = "fault: a late report comes after its block"
	replayedLate   = "fault: a late report comes twice, or after a newer one"
	equivocateLate = "attack: sign several late reports"
)

// reportLate has some correct nodes report on their committed state.
func (w *world) reportLate(percent int) {
	for _, i := range w.nodes(w.running) {
		late := w.net.Nodes[i].App.(*observed).late
		if late == nil || !w.chance(percent) {
			continue
		}
		at, made := w.tick(), new(pb.LateReport)
		message, err := late.Next()
		if err == nil && message != nil {
			err, w.late = wire.Decode(message, made), append(w.late, made)
			w.logf("node %d: reports late for block %d", i, made.Height)
			w.logReport(i, made.Report.Report)
		}
		if err != nil {
			w.check.Fail(operation, "node %d made no late report: %v", i, err)
		}
		w.check.ReportedLate(i, made.Height, made.GetReport().GetReport(), at)
	}
}

// lieLate returns a new late report of a dishonest validator.
func (w *world) lieLate(liar int) *pb.LateReport {
	h, node := w.net.Height(), w.net.Nodes[liar]
	late, _ := fairmempool.SignLate(w.net.Genesis.Doc.ChainID, h, node.Address, w.lie(liar, w.check.Protocol(h)), node.Key) // this key always signs
	return late
}

// deliverLate gives a correct proposer some of the recent late reports, and lies.
func (w *world) deliverLate(to int) {
	h, box := w.net.Height(), w.net.Nodes[to].App.(*observed).late
	w.late = slices.DeleteFunc(w.late, func(r *pb.LateReport) bool { return r.Height < h-1 })
	if box == nil {
		return
	}
	mail := slices.DeleteFunc(slices.Clone(w.late), func(*pb.LateReport) bool { return w.chance(w.loss) })
	correct := len(mail)
	for _, liar := range w.dishonest(h) {
		reports := pick(w, 0, 0, 1, 2)
		for range reports {
			mail = append(mail, w.lieLate(liar))
		}
		w.count(equivocateLate, reports > 1)
	}
	for _, i := range w.rng.Perm(len(mail)) {
		news, err := box.Take(wire.Encode(mail[i]))
		if stale := mail[i].Height < h; i < correct && err != nil || stale && news {
			w.check.Fail(validity, "node %d, at block %d, answers a late report for block %d with %t, %v", to, h, mail[i].Height, news, err)
		} else if i < correct {
			w.count(staleLate, stale)
			w.count(replayedLate, !stale && !news)
		}
	}
}

// lateOf returns a node's late reports for a height.
func (w *world) lateOf(node int, height int64) (reports []*pb.SignedReport) {
	for _, r := range w.late {
		if r.Height == height && w.byAddr[string(r.Report.Validator)] == node {
			reports = append(reports, r.Report)
		}
	}
	return reports
}

// Serve makes an observed application its own courier.
func (o *observed) Serve(late *abci.LateReports) { o.late = late }

// Patience is none, since no time passes while a node proposes.
func (*observed) Patience() time.Duration { return 0 }

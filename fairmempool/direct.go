package fairmempool

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// A command that every report of a block names need not be published first: all
// its stamps are there, and some correct validators have its body. It is then
// *direct*, and goes into the same ordering rule as the waiting commands.

// Named is an unpublished command in a report.
type Named struct {
	ID    string
	Stamp int64
	// Behind is the position in Report.Named, from 1, of the latest rival that came
	// before the command. It is 0 if there is none, and one past the last if such a
	// rival is not named.
	Behind int
}

// Abstains reports whether a report is unfit for a waiting list: it has another
// length, or names a command twice, or names one that waits.
func (r Report) Abstains(waiting []*Command) bool {
	_, ok := r.index(len(waiting), idsOf(waiting))
	return !ok
}

func idsOf(commands []*Command) map[string]bool {
	ids := make(map[string]bool, len(commands))
	for _, c := range commands {
		ids[c.ID] = true
	}
	return ids
}

// index returns where each named command stands, unless the report abstains.
func (r Report) index(length int, waiting map[string]bool) (at map[string]int, ok bool) {
	if len(r.Named) > 0 {
		at = make(map[string]int, len(r.Named))
	}
	for i, n := range r.Named {
		if at[n.ID] = i; waiting[n.ID] {
			return nil, false
		}
	}
	return at, len(at) == len(r.Named) && len(r.Arrivals) == length && len(r.Held) == length
}

// On returns the report as Order takes it, for the waiting commands followed by
// the direct ones. It is false if the report does not name them all.
func (r Report) On(direct []*Command) (Report, bool) {
	at, _ := r.index(len(r.Arrivals), nil)
	return r.on(direct, at)
}

func (r Report) on(direct []*Command, at map[string]int) (Report, bool) {
	waiting := len(r.Arrivals)
	out := Report{Power: r.Power, Through: r.Through, Arrivals: make([]int64, waiting+len(direct)), Held: make([]bool, waiting+len(direct))}
	isDirect := make([]bool, len(r.Named))
	for _, c := range direct {
		i, named := at[c.ID]
		if !named {
			return Report{}, false
		}
		isDirect[i] = true
	}
	// Only the latest rival is given, so an earlier one is known to be in the block
	// only if everything up to the latest is.
	cleared := 0
	for cleared < len(isDirect) && isDirect[cleared] {
		cleared++
	}
	for i, stamp := range r.Arrivals {
		out.Arrivals[i], out.Held[i] = stamp, r.behind(i) > cleared
	}
	for i, c := range direct {
		n := r.Named[at[c.ID]]
		out.Arrivals[waiting+i], out.Held[waiting+i] = n.Stamp, n.Behind > cleared
	}
	return out, true
}

// directOf returns a block's commands that do not wait, if they may execute.
func (r Rules) directOf(t *poll, txs [][]byte, ids []string) (direct []*Command, err error) {
	seen, share := map[string]bool{}, Line{}.shareOf("", r.Limits)
	for i, id := range ids {
		if t.waiting[id] {
			continue
		}
		if seen[id] || !t.names(id) {
			return nil, fmt.Errorf("transaction %d is %X, which does not wait, and is repeated or not named by all of a quorum", i+1, id)
		}
		c, err := r.Chain.Publishable(txs[i])
		if err == nil {
			err = share.take(c)
		}
		if err != nil {
			return nil, fmt.Errorf("transaction %d: %w", i+1, err)
		}
		direct, seen[id] = append(direct, c), true
	}
	return direct, nil
}

// shorten leaves out of a report the ids of its block's own transactions, of
// which at gives the indexes.
func shorten(s *pb.SignedReport, named []Named, at map[string]int) *pb.SignedReport {
	var m pb.Report
	if len(named) == 0 || len(at) == 0 || m.Unmarshal(s.Report) != nil {
		return s
	}
	short := *s
	m.Named = nil
	for _, n := range named {
		if short.Positions = binary.AppendUvarint(short.Positions, uint64(at[n.ID])); at[n.ID] == 0 {
			m.Named = append(m.Named, n.ID...)
		}
	}
	if short.Report = wire.Encode(&m); short.Size() > s.Size() {
		return s
	}
	return &short
}

// Expand returns the bytes that a block's report was signed as. ids are those of
// the block's transactions after the envelope, and most bounds the named commands.
func Expand(s *pb.SignedReport, ids []string, most int) ([]byte, error) {
	if len(s.Positions) == 0 {
		return s.Report, nil
	}
	var m pb.Report
	if _, ok := countStamps(s.Report); !ok || len(s.Positions) > 3*most || wire.Decode(s.Report, &m) != nil {
		return nil, errors.New("a report with positions does not decode")
	}
	left := m.Named
	m.Named = make([]byte, 0, min(len(s.Positions), most)*sha256.Size)
	for rest := s.Positions; len(rest) > 0; {
		position, size := binary.Uvarint(rest)
		switch {
		case size <= 0 || position > uint64(len(ids)) || position == 0 && len(left) < sha256.Size || len(m.Named) == most*sha256.Size:
			return nil, errors.New("a report's positions are not in its block, or are too many")
		case position == 0:
			m.Named, left = append(m.Named, left[:sha256.Size]...), left[sha256.Size:]
		default:
			m.Named = append(m.Named, ids[position-1]...)
		}
		rest = rest[size:]
	}
	if len(left) > 0 {
		return nil, errors.New("a report has ids that its positions leave out")
	}
	return wire.Encode(&m), nil
}

package fairmempool

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// MaxReportSize is the most that a report on n commands can take, in bytes. Real
// stamps take two bytes less than it allows, which leaves room for Through.
func MaxReportSize(n int) int {
	const fieldHeaders = 2 * (1 + binary.MaxVarintLen32)
	return fieldHeaders + n*binary.MaxVarintLen64 + (n+7)/8
}

// Encode returns the report as a vote extension. Power is not part of it.
func (r Report) Encode() []byte {
	m := pb.Report{Deltas: append(make([]int64, 0, len(r.Arrivals)+len(r.Named)), r.Arrivals...), Through: r.Through}
	for i := range r.Arrivals {
		if len(r.Named) > 0 {
			m.Behind = binary.AppendUvarint(m.Behind, uint64(r.behind(i)))
		} else if i < len(r.Held) && r.Held[i] {
			m.Held = append(m.Held, make([]byte, i/8+1-len(m.Held))...)
			m.Held[i/8] |= 1 << (i % 8)
		}
	}
	m.Named = make([]byte, 0, len(r.Named)*sha256.Size)
	for _, n := range r.Named {
		m.Deltas, m.Named, m.Behind = append(m.Deltas, n.Stamp), append(m.Named, n.ID...), binary.AppendUvarint(m.Behind, uint64(n.Behind))
	}
	for i := len(m.Deltas) - 1; i > 0; i-- {
		m.Deltas[i] -= m.Deltas[i-1]
	}
	return wire.Encode(&m)
}

// behind takes a held bit without a position as one that nothing clears.
func (r Report) behind(i int) int {
	switch {
	case i >= len(r.Held) || !r.Held[i]:
		return 0
	case i < len(r.Behind) && r.Behind[i] > 0:
		return r.Behind[i]
	}
	return len(r.Named) + 1
}

// countStamps says how many stamps the generated decoder would allocate, if they
// are laid out as Encode does it: packed in one field, which comes first.
func countStamps(extension []byte) (stamps int, ok bool) {
	if fields, err := wire.Count(extension, 1); err != nil || fields == 0 {
		return 0, err == nil
	}
	packed, size := protowire.ConsumeBytes(extension[1:])
	// The decoder would follow an unfinished number out of its field, and from
	// there find fields that Count does not.
	if uint64(extension[0]) != protowire.EncodeTag(1, protowire.BytesType) || len(packed) == 0 || packed[len(packed)-1] >= 0x80 {
		return 0, false
	}
	for _, b := range packed {
		if b < 0x80 {
			stamps++
		}
	}
	more, err := wire.Count(extension[1+size:], 1)
	return stamps, err == nil && more == 0
}

// DecodeReport reads a report of any version, about at most n waiting commands.
func DecodeReport(extension []byte, n int) (Report, error) {
	return Version2.DecodeReport(extension, n)
}

// The number of a report's field for named commands.
const namedField = 4

// DecodeReport reads a report that was signed under this version.
func (v Version) DecodeReport(extension []byte, n int) (Report, error) {
	named := 0
	if v >= Version2 {
		named = len(wire.Field(extension, namedField)) / sha256.Size
	}
	if len(extension) > MaxReportSize(n)+namingSize(n, named) {
		return Report{}, fmt.Errorf("report of %d bytes is too long for %d commands", len(extension), n)
	}
	switch stamps, ok := countStamps(extension); {
	case !ok || stamps < named:
		return Report{}, errors.New("report is not valid protobuf in its canonical encoding")
	case stamps-named > n:
		return Report{}, fmt.Errorf("report covers %d commands, more than %d", stamps-named, n)
	}
	var m pb.Report
	if err := wire.Decode(extension, &m); err != nil {
		return Report{}, fmt.Errorf("report is %w", err)
	}
	if v < Version2 && (m.Through != 0 || len(m.Named)+len(m.Behind) > 0) {
		return Report{}, errors.New("report is of a later version")
	}
	for i := 1; i < len(m.Deltas); i++ {
		m.Deltas[i] += m.Deltas[i-1]
	}
	waiting := len(m.Deltas) - named
	r := Report{Arrivals: m.Deltas[:waiting], Held: make([]bool, waiting), Through: m.Through}
	if len(m.Named)+len(m.Behind) > 0 {
		if err := r.readNamed(&m, named); err != nil {
			return Report{}, err
		}
		return r, nil
	}
	if last := len(m.Held) - 1; last >= 0 && (m.Held[last] == 0 || last*8+bits.Len8(m.Held[last]) > waiting) {
		return Report{}, errors.New("report has padded held bits")
	}
	for i := range r.Held {
		r.Held[i] = i/8 < len(m.Held) && m.Held[i/8]>>(i%8)&1 == 1
	}
	return r, nil
}

// namingSize is the most that naming some commands adds to a report on others.
func namingSize(waiting, named int) int {
	const position, fieldHeaders = 3, 3 * (1 + binary.MaxVarintLen64)
	if named == 0 {
		return 0
	}
	return fieldHeaders + waiting*position + named*(sha256.Size+binary.MaxVarintLen64+position)
}

func (r *Report) readNamed(m *pb.Report, named int) error {
	malformed := errors.New("report has malformed named commands or positions")
	if named == 0 || len(m.Named) != named*sha256.Size || len(m.Held) > 0 {
		return malformed
	}
	ids, rest, waiting := string(m.Named), m.Behind, len(r.Arrivals)
	r.Named, r.Behind = make([]Named, named), make([]int, waiting)
	for i, stamp := range m.Deltas {
		behind, size := protowire.ConsumeVarint(rest)
		if size != protowire.SizeVarint(behind) || behind > uint64(named)+1 {
			return malformed
		}
		if rest = rest[size:]; i < waiting {
			r.Held[i], r.Behind[i] = behind > 0, int(behind)
		} else {
			r.Named[i-waiting] = Named{ids[(i-waiting)*sha256.Size:][:sha256.Size], stamp, int(behind)}
		}
	}
	if len(rest) > 0 {
		return malformed
	}
	return nil
}

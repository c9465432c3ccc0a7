package fairmempool

import (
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
	m := pb.Report{Deltas: make([]int64, len(r.Arrivals)), Through: r.Through}
	var last int64
	for i, stamp := range r.Arrivals {
		m.Deltas[i], last = stamp-last, stamp
	}
	for i, held := range r.Held {
		if held {
			m.Held = append(m.Held, make([]byte, i/8+1-len(m.Held))...)
			m.Held[i/8] |= 1 << (i % 8)
		}
	}
	return wire.Encode(&m)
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

// DecodeReport reads a vote extension of any version, about at most n commands.
func DecodeReport(extension []byte, n int) (Report, error) {
	return Version2.DecodeReport(extension, n)
}

// DecodeReport reads a vote extension that was signed under this version.
func (v Version) DecodeReport(extension []byte, n int) (Report, error) {
	if len(extension) > MaxReportSize(n) {
		return Report{}, fmt.Errorf("report of %d bytes is too long for %d commands", len(extension), n)
	}
	switch stamps, ok := countStamps(extension); {
	case !ok:
		return Report{}, errors.New("report is not valid protobuf in its canonical encoding")
	case stamps > n:
		return Report{}, fmt.Errorf("report covers %d commands, more than %d", stamps, n)
	}
	var m pb.Report
	if err := wire.Decode(extension, &m); err != nil {
		return Report{}, fmt.Errorf("report is %w", err)
	}
	if last := len(m.Held) - 1; last >= 0 && (m.Held[last] == 0 || last*8+bits.Len8(m.Held[last]) > len(m.Deltas)) {
		return Report{}, errors.New("report has padded held bits")
	}
	if v < Version2 && m.Through != 0 {
		return Report{}, errors.New("report is of a later version")
	}
	r := Report{Arrivals: m.Deltas, Held: make([]bool, len(m.Deltas)), Through: m.Through}
	for i := range r.Arrivals {
		if i > 0 {
			r.Arrivals[i] += r.Arrivals[i-1]
		}
		r.Held[i] = i/8 < len(m.Held) && m.Held[i/8]>>(i%8)&1 == 1
	}
	return r, nil
}

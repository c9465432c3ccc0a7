package fairmempool

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"

	"github.com/fairbind/fairbind/internal/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// MaxReportSize is the most that a report on n commands can take, in bytes.
func MaxReportSize(n int) int {
	const fieldHeaders = 2 * (1 + binary.MaxVarintLen32)
	return fieldHeaders + n*binary.MaxVarintLen64 + (n+7)/8
}

// Encode returns the report as a vote extension. Power is not part of it.
func (r Report) Encode() []byte {
	m := pb.Report{Deltas: make([]int64, len(r.Arrivals))}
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

// DecodeReport reads a vote extension about at most n commands.
func DecodeReport(extension []byte, n int) (Report, error) {
	if len(extension) > MaxReportSize(n) {
		return Report{}, fmt.Errorf("report of %d bytes is too long for %d commands", len(extension), n)
	}
	// The generated decoder is given only what Encode could have written, so
	// that it sizes its slice once.
	if fields, err := wire.Count(extension, 1); err != nil || fields > 1 {
		return Report{}, errors.New("report is not valid protobuf in its canonical encoding")
	}
	var m pb.Report
	if err := wire.Decode(extension, &m); err != nil {
		return Report{}, fmt.Errorf("report is %w", err)
	}
	if len(m.Deltas) > n {
		return Report{}, fmt.Errorf("report covers %d commands, more than %d", len(m.Deltas), n)
	}
	if last := len(m.Held) - 1; last >= 0 && (m.Held[last] == 0 || last*8+bits.Len8(m.Held[last]) > len(m.Deltas)) {
		return Report{}, errors.New("report has padded held bits")
	}
	r := Report{Arrivals: m.Deltas, Held: make([]bool, len(m.Deltas))}
	for i := range r.Arrivals {
		if i > 0 {
			r.Arrivals[i] += r.Arrivals[i-1]
		}
		r.Held[i] = i/8 < len(m.Held) && m.Held[i/8]>>(i%8)&1 == 1
	}
	return r, nil
}

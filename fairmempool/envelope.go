package fairmempool

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

const envelopeVersion = 1

// The numbers of an envelope's first two fields.
const reportsField, publishedField = 1, 2

// decodeEnvelope accepts only the canonical encoding. The published commands
// are half of a block, so they stay slices of tx, and only the rest is decoded.
func (r Rules) decodeEnvelope(tx []byte, validators int) (*pb.Envelope, error) {
	reportCount, err := wire.Count(tx, reportsField)
	if err != nil {
		return nil, err
	}
	commandCount, err := wire.Count(tx, publishedField)
	if err != nil {
		return nil, err
	}
	if reportCount > validators || commandCount > r.Limits.Share {
		return nil, fmt.Errorf("%d reports and %d commands, where %d and %d are the most", reportCount, commandCount, validators, r.Limits.Share)
	}
	reports, middle := leading(tx, reportsField, reportCount)
	published, end := leading(middle, publishedField, commandCount)
	if len(reports) != reportCount || len(published) != commandCount {
		return nil, errors.New("not the canonical encoding: a report or command is padded or out of order")
	}
	start, envelope := new(pb.Envelope), new(pb.Envelope)
	if err := cmp.Or(wire.Decode(tx[:len(tx)-len(middle)], start), wire.Decode(end, envelope)); err != nil {
		return nil, err
	}
	if envelope.Version != envelopeVersion {
		return nil, fmt.Errorf("version %d is not %d", envelope.Version, envelopeVersion)
	}
	envelope.Reports, envelope.Published = start.Reports, published
	return envelope, nil
}

// leading returns up to count values of one field from the start of data, as
// far as they are in their shortest encoding.
func leading(data []byte, field protowire.Number, count int) (values [][]byte, rest []byte) {
	values = make([][]byte, 0, count)
	for len(values) < count && len(data) > 0 && uint64(data[0]) == protowire.EncodeTag(field, protowire.BytesType) {
		value, size := protowire.ConsumeBytes(data[1:])
		if size != protowire.SizeBytes(len(value)) {
			break
		}
		values, data = append(values, slices.Clip(value)), data[1+size:]
	}
	return values, data
}

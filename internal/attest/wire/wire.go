// Package wire holds the encoding rules that every signed or hashed message
// shares.
package wire

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
)

// Message is a gogoproto-generated message.
type Message interface {
	Marshal() ([]byte, error)
	Unmarshal(data []byte) error
}

// Encode returns the one valid encoding of m.
func Encode(m Message) []byte {
	data, err := m.Marshal()
	if err != nil {
		// Generated code fails only on custom types, and the schemas have none.
		panic(err)
	}
	return data
}

// Decode reads data into the zero message m, and refuses every encoding but
// the one that Encode gives.
func Decode(data []byte, m Message) error {
	if err := m.Unmarshal(data); err != nil {
		return fmt.Errorf("not valid protobuf: %w", err)
	}
	if !bytes.Equal(data, Encode(m)) {
		return errors.New("not the canonical encoding: a field is unknown, repeated, padded or out of order")
	}
	return nil
}

// Count returns how often a field occurs in data, without allocating. With
// more than one number, it counts inside the messages that the first names.
// Two bytes of input can decode to a hundred, so check this before decoding a
// large message from a stranger.
func Count(data []byte, field ...protowire.Number) (int, error) {
	count := 0
	for len(data) > 0 {
		number, kind, tag := protowire.ConsumeTag(data)
		if tag < 0 {
			return 0, fmt.Errorf("not valid protobuf: %w", protowire.ParseError(tag))
		}
		// No schema has groups, and skipping nested ones takes a deep stack.
		if kind == protowire.StartGroupType {
			return 0, errors.New("not valid protobuf: it has a group")
		}
		data = data[tag:]
		size := protowire.ConsumeFieldValue(number, kind, data)
		switch {
		case size < 0:
			return 0, fmt.Errorf("not valid protobuf: %w", protowire.ParseError(size))
		case number != field[0]:
		case len(field) == 1:
			count++
		case kind == protowire.BytesType:
			inner, _ := protowire.ConsumeBytes(data)
			n, err := Count(inner, field[1:]...)
			if err != nil {
				return 0, err
			}
			count += n
		}
		data = data[size:]
	}
	return count, nil
}

// Field returns the first value at a path of nested messages, without decoding
// them, or nil. It says nothing of whether data is valid.
func Field(data []byte, path ...protowire.Number) []byte {
	for len(path) > 0 {
		number, kind, tag := protowire.ConsumeTag(data)
		if tag < 0 || kind == protowire.StartGroupType {
			return nil
		}
		data = data[tag:]
		if number == path[0] && kind == protowire.BytesType {
			data, _ = protowire.ConsumeBytes(data)
			path = path[1:]
		} else if size := protowire.ConsumeFieldValue(number, kind, data); size >= 0 {
			data = data[size:]
		} else {
			return nil
		}
	}
	return data
}

// Frame joins a domain label and some parts, each behind its length as four
// big-endian bytes, so that no two inputs give the same bytes.
func Frame(label string, parts ...[]byte) []byte {
	size := 4 + len(label)
	for _, p := range parts {
		size += 4 + len(p)
	}
	out := binary.BigEndian.AppendUint32(make([]byte, 0, size), uint32(len(label)))
	out = append(out, label...)
	for _, p := range parts {
		out = append(binary.BigEndian.AppendUint32(out, uint32(len(p))), p...)
	}
	return out
}

// Hash is the SHA-256 of Frame.
func Hash(label string, parts ...[]byte) []byte {
	sum := sha256.Sum256(Frame(label, parts...))
	return sum[:]
}

// ParseHash reads 64 hex digits, in either case, with or without 0x.
func ParseHash(text string) (hash [sha256.Size]byte, err error) {
	digits := text
	if len(digits) > 2 && (digits[:2] == "0x" || digits[:2] == "0X") {
		digits = digits[2:]
	}
	raw, err := hex.DecodeString(digits)
	if err != nil || len(raw) != len(hash) {
		return hash, fmt.Errorf("%.80q is not 64 hex digits", text)
	}
	return [sha256.Size]byte(raw), nil
}

// Uint64 is n as eight big-endian bytes.
func Uint64(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

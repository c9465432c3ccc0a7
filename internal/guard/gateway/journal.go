package gateway

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"slices"
)

// A tab's calls and their answers are in one file, its journal, which is only appended
// to. Each frame is
//
//	length (4), its complement (4), CRC-32C of the rest (4), kind (1), call (8), content
//
// with numbers in big-endian order. The length counts from the kind on.
const (
	frameHead    = 12
	frameContent = frameHead + 1 + 8
	// partBytes bounds a frame's content, and so the part of an answer that is held in memory.
	partBytes = 256 << 10
	// recordBytes is the length of a record without its note.
	recordBytes = 8 + 2 + 8 + 8
)

// The kinds of frame.
const (
	// beginFrame has the call's binding and its first record.
	beginFrame byte = iota + 1
	forgetFrame
	// partFrame has the next bytes of the call's answer.
	partFrame
	recordFrame
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A JournalFile is a tab's file, open for appending.
type JournalFile interface {
	io.WriteCloser
	Sync() error
}

// A journal's writers share each write and sync. Once one has failed it writes
// nothing more, so only its end can be torn.
type journal struct {
	file JournalFile
	committer[*frames]
	// These belong to the one who writes.
	size   int64
	buffer []byte
	broken error
}

type frames struct {
	data []byte
	at   int64
}

func newJournal(file JournalFile) *journal {
	j := &journal{file: file}
	j.apply = j.flush
	return j
}

// add returns where the frames start, once they are durable.
func (j *journal) add(data []byte) (at int64, err error) {
	f := &frames{data: data}
	err = j.commit(f)
	return f.at, err
}

func (j *journal) flush(batch []*frames) error {
	if j.broken != nil {
		return j.broken
	}
	data := j.buffer[:0]
	for _, f := range batch {
		f.at, data = j.size+int64(len(data)), append(data, f.data...)
	}
	if j.size += int64(len(data)); cap(data) <= partBytes {
		j.buffer = data
	}
	if _, j.broken = j.file.Write(data); j.broken == nil {
		j.broken = j.file.Sync()
	}
	return j.broken
}

func appendFrame(to []byte, kind byte, call uint64, content []byte) []byte {
	start, length := len(to), uint32(frameContent-frameHead+len(content))
	to = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(slices.Grow(to, frameContent+len(content)), length), ^length)
	to = append(binary.BigEndian.AppendUint64(append(to, 0, 0, 0, 0, kind), call), content...)
	binary.BigEndian.PutUint32(to[start+8:], crc32.Checksum(to[start+frameHead:], castagnoli))
	return to
}

func appendRecord(to []byte, r Record) []byte {
	to = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(to, uint64(r.TimeMs)), uint16(r.Status))
	return append(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(to, uint64(r.Bytes)), r.Cost), r.Note...)
}

func parseRecord(data []byte) Record {
	be := binary.BigEndian
	return Record{TimeMs: int64(be.Uint64(data)), Status: int(be.Uint16(data[8:])), Bytes: int64(be.Uint64(data[10:])), Cost: be.Uint64(data[18:]), Note: string(data[recordBytes:])}
}

// An entry is what a journal says of one call.
type entry struct {
	Record
	binding [sha256.Size]byte
	parts   []extent
}

type extent struct{ at, size int64 }

var errDamaged = errors.New("the tab's journal is damaged")

// readJournal passes over an end that a crash has torn, as no call has relied on it.
// With errDamaged it returns the calls as they stood before the damage.
func readJournal(file io.Reader) (map[uint64]*entry, error) {
	r, calls := bufio.NewReaderSize(file, 64<<10), map[uint64]*entry{}
	var head [frameHead]byte
	var frame []byte
	for at := int64(0); ; at += int64(frameHead + len(frame)) {
		if _, err := io.ReadFull(r, head[:]); err != nil {
			return calls, unlessEnd(err)
		}
		if head == [frameHead]byte{} {
			return calls, onlyZeros(r)
		}
		length := binary.BigEndian.Uint32(head[:])
		if ^length != binary.BigEndian.Uint32(head[4:]) || length < frameContent-frameHead || length > frameContent-frameHead+partBytes {
			return calls, errDamaged
		}
		frame = slices.Grow(frame[:0], int(length))[:length]
		if _, err := io.ReadFull(r, frame); err != nil {
			return calls, unlessEnd(err)
		}
		if crc32.Checksum(frame, castagnoli) != binary.BigEndian.Uint32(head[8:]) || !enterFrame(calls, frame, at) {
			return calls, errDamaged
		}
	}
}

func enterFrame(calls map[uint64]*entry, frame []byte, at int64) (ok bool) {
	kind, call, content := frame[0], binary.BigEndian.Uint64(frame[1:]), frame[frameContent-frameHead:]
	switch e := calls[call]; {
	case e == nil && kind == beginFrame && len(content) >= sha256.Size+recordBytes:
		calls[call] = &entry{Record: parseRecord(content[sha256.Size:]), binding: [sha256.Size]byte(content)}
	case e != nil && kind == forgetFrame:
		delete(calls, call)
	case e != nil && kind == partFrame:
		e.parts = append(e.parts, extent{at + frameContent, int64(len(content))})
	case e != nil && kind == recordFrame && len(content) >= recordBytes:
		e.Record = parseRecord(content)
	default:
		return false
	}
	return true
}

func unlessEnd(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil
	}
	return err
}

// onlyZeros is true of a file whose length was stored before its last write.
func onlyZeros(r *bufio.Reader) error {
	for {
		if b, err := r.ReadByte(); err != nil {
			return unlessEnd(err)
		} else if b != 0 {
			return errDamaged
		}
	}
}

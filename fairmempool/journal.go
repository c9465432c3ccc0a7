package fairmempool

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

// An Arrival is one journal record: when a command was received, or when a
// block with commands not seen before was voted for.
type Arrival struct {
	Stamp int64
	// Exactly one of Tx and Block, a block's hash, is set.
	Tx, Block []byte
}

// A Journal keeps arrivals across restarts. Sync may run beside Append; no
// other calls overlap.
type Journal interface {
	Load() ([]Arrival, error)
	// Append adds records, in order. They must survive the death of the process
	// by the time that the node tells a client that it has admitted them.
	Append(arrivals ...Arrival) error
	// Sync makes all appended records survive a loss of power.
	Sync() error
	// Rewrite replaces all records, atomically and durably.
	Rewrite(live []Arrival) error
}

// A journal file is the header, then records of
//
//	crc32c(4) length(4) kind(1) stamp(8) data(length)
//
// in big-endian, where the checksum covers the rest of the record.
const (
	journalHeader = "fairbind journal %d\n"
	journalFormat = 1
	recordHeader  = 17
	kindCommand   = 'c'
	kindBlock     = 'b'
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// FileJournal is a Journal in one append-only file.
type FileJournal struct {
	path string
	file *os.File
	buf  []byte
	// failed is the first failed append. That may have left half a record,
	// behind which later ones could never be read.
	failed error
}

// OpenJournal opens or creates a journal file. It cuts off what follows the
// last whole record, which a loss of power can leave, keeps that in path.cut,
// and says how many bytes it was.
func OpenJournal(path string) (j *FileJournal, cut int, err error) {
	j = &FileJournal{path: path}
	_, whole, rest, err := j.read()
	if errors.Is(err, fs.ErrNotExist) {
		return j, 0, j.Rewrite(nil)
	}
	if err != nil {
		return nil, 0, err
	}
	if len(rest) > 0 {
		if err := userfile.Replace(path+".cut", rest, 0o600); err != nil {
			return nil, 0, err
		}
		if err := os.Truncate(path, int64(whole)); err != nil {
			return nil, 0, err
		}
	}
	return j, len(rest), j.reopen()
}

func (j *FileJournal) reopen() (err error) {
	if j.file != nil {
		if err := j.file.Close(); err != nil {
			return err
		}
	}
	j.file, err = os.OpenFile(j.path, os.O_WRONLY|os.O_APPEND, 0)
	return err
}

func (j *FileJournal) read() (arrivals []Arrival, whole int, rest []byte, err error) {
	data, err := os.ReadFile(j.path)
	if err != nil {
		return nil, 0, nil, err
	}
	var format int
	_, rest, ended := bytes.Cut(data, []byte("\n"))
	if _, err := fmt.Fscanf(bytes.NewReader(data), journalHeader, &format); err != nil || format < 1 || !ended {
		return nil, 0, nil, fmt.Errorf("%s is not an arrival journal", j.path)
	}
	if format > journalFormat {
		return nil, 0, nil, fmt.Errorf("%s has format %d, and this version reads up to %d: upgrade fairbind", j.path, format, journalFormat)
	}
	for len(rest) >= recordHeader {
		end := recordHeader + int64(binary.BigEndian.Uint32(rest[4:]))
		if end > int64(len(rest)) || crc32.Checksum(rest[4:end], castagnoli) != binary.BigEndian.Uint32(rest) {
			break
		}
		a := Arrival{Stamp: int64(binary.BigEndian.Uint64(rest[9:])), Tx: bytes.Clone(rest[recordHeader:end])}
		if rest[8] == kindBlock {
			a.Block, a.Tx = a.Tx, nil
		}
		arrivals, rest = append(arrivals, a), rest[end:]
	}
	return arrivals, len(data) - len(rest), rest, nil
}

func appendRecord(buf []byte, a Arrival) []byte {
	kind, data := byte(kindCommand), a.Tx
	if len(a.Block) > 0 {
		kind, data = kindBlock, a.Block
	}
	start := len(buf)
	buf = binary.BigEndian.AppendUint32(append(buf, 0, 0, 0, 0), uint32(len(data)))
	buf = append(binary.BigEndian.AppendUint64(append(buf, kind), uint64(a.Stamp)), data...)
	binary.BigEndian.PutUint32(buf[start:], crc32.Checksum(buf[start+4:], castagnoli))
	return buf
}

// Load implements Journal.
func (j *FileJournal) Load() ([]Arrival, error) {
	arrivals, _, _, err := j.read()
	return arrivals, err
}

// Append implements Journal, with one write. The records survive the death of
// the process once it returns.
func (j *FileJournal) Append(arrivals ...Arrival) error {
	if j.failed == nil {
		j.buf = j.buf[:0]
		for _, a := range arrivals {
			j.buf = appendRecord(j.buf, a)
		}
		_, j.failed = j.file.Write(j.buf)
	}
	return j.failed
}

// Sync implements Journal.
func (j *FileJournal) Sync() error { return j.file.Sync() }

// Rewrite implements Journal.
func (j *FileJournal) Rewrite(live []Arrival) error {
	data := fmt.Appendf(nil, journalHeader, journalFormat)
	for _, a := range live {
		data = appendRecord(data, a)
	}
	if err := userfile.Replace(j.path, data, 0o600); err != nil {
		return err
	}
	return j.reopen()
}

// Close syncs and closes the file.
func (j *FileJournal) Close() error { return errors.Join(j.file.Sync(), j.file.Close()) }

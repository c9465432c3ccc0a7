package proxy

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"
)

// A file of marks is a row of slots. The first has marksHeader, and each other one a
// mark's three numbers, big-endian, or zeros. No slot crosses a page.
const (
	slotBytes     = 32
	marksHeader   = "fairbind proxy calls, format 1 \n"
	maxMarksBytes = 4 * maxRecalled * slotBytes
)

// A mark says that a call may have been paid for.
type mark struct {
	id, request uint64
	at          time.Time
}

// marks outlive the process, so that the next one does not pay for a retry. They are not
// synced: what stops the machine also stops the agents on it. A recall's lock guards them.
type marks struct {
	path string
	log  *slog.Logger
	// file is opened for the first write.
	file           *os.File
	slots          int
	free           []int
	failed, closed bool
}

// openMarks also returns what the last process left, by slot.
func openMarks(path string, log *slog.Logger) (*marks, map[int]mark, error) {
	var data []byte
	file, err := os.Open(path)
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(file, maxMarksBytes))
		err = errors.Join(err, file.Close())
	}
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return nil, nil, err
	// After a loss of power, any part may be zeros.
	case !bytes.HasPrefix(data, []byte(marksHeader)) && len(bytes.Trim(data[:min(len(data), slotBytes)], "\x00")) > 0:
		return nil, nil, fmt.Errorf("%s is damaged, or of a newer format; delete it to forget the proxy's recent calls", path)
	}
	m, left := &marks{path: path, log: log, slots: max(len(data)/slotBytes, 1)}, map[int]mark{}
	for slot := m.slots - 1; slot > 0; slot-- {
		number := func(i int) uint64 { return binary.BigEndian.Uint64(data[slot*slotBytes+8*i:]) }
		if number(2) == 0 {
			m.free = append(m.free, slot)
		} else {
			left[slot] = mark{number(0), number(1), time.UnixMilli(int64(number(2)))}
		}
	}
	return m, left, nil
}

func (m *marks) set(k mark) (slot int) {
	if last := len(m.free) - 1; last >= 0 {
		slot, m.free = m.free[last], m.free[:last]
	} else {
		slot, m.slots = m.slots, m.slots+1
	}
	var data [slotBytes]byte
	for i, number := range []uint64{k.id, k.request, uint64(k.at.UnixMilli())} {
		binary.BigEndian.PutUint64(data[8*i:], number)
	}
	m.write(slot, data)
	return slot
}

func (m *marks) clear(slot int) {
	m.free = append(m.free, slot)
	m.write(slot, [slotBytes]byte{})
}

// write fails no call, as a mark matters only after a restart.
func (m *marks) write(slot int, data [slotBytes]byte) {
	if m.closed {
		return
	}
	err := m.open()
	if err == nil {
		_, err = m.file.WriteAt(data[:], int64(slot)*slotBytes)
	}
	if err != nil && !m.failed {
		m.log.Error("cannot note the calls under way, so a retry across a restart could be paid twice", "reason", err.Error())
	}
	m.failed = err != nil
}

func (m *marks) open() error {
	if m.file != nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(m.path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(m.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if _, err := file.WriteString(marksHeader); err != nil {
		return errors.Join(err, file.Close())
	}
	m.file = file
	return nil
}

// close leaves the file only if it has a mark.
func (m *marks) close() {
	if m.closed = true; m.file == nil {
		return
	}
	if _ = m.file.Close(); len(m.free) == m.slots-1 { // every write has been checked
		_ = os.Remove(m.path) // an empty one does no harm
	}
}

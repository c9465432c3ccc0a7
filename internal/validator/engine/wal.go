// CometBFT repairs a torn WAL only if it replays it. After block sync it appends
// instead, and at the next crash cannot read back the votes and the lock that
// follow the tear. This file relies on the framing of its records, and on the
// names of its files.

package engine

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// A record of CometBFT's WAL is crc32c(4) length(4) data(length), in big-endian.
const (
	walHeader = 8
	// maxWALRecord is a little above CometBFT's own limit.
	maxWALRecord = 1<<20 + 1<<10
)

// mendWAL cuts off half a record, which a kill or a failed write can leave at
// the end of the WAL, and says how many bytes that was. Other
// damage is left to CometBFT, which keeps a copy when it repairs.
func mendWAL(path string) (cut int, err error) {
	// CometBFT starts a new file every 10 MB, and between records.
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	rest, table := data, crc32.MakeTable(crc32.Castagnoli)
	for len(rest) >= walHeader {
		end := walHeader + int64(binary.BigEndian.Uint32(rest[4:]))
		if end > maxWALRecord {
			return 0, nil
		}
		if end > int64(len(rest)) {
			break
		}
		if crc32.Checksum(rest[walHeader:end], table) != binary.BigEndian.Uint32(rest) {
			return 0, nil
		}
		rest = rest[end:]
	}
	if len(rest) == 0 {
		return 0, nil
	}
	return len(rest), os.Truncate(path, int64(len(data)-len(rest)))
}

// trimWAL removes the WAL's old files, PATH.000 and so on. Call it when a height
// has just ended: a restart reads from there, which is in the newest of them at
// the earliest.
func trimWAL(path string) error {
	const keep = 2
	files, err := os.ReadDir(filepath.Dir(path))
	var numbers []int
	for _, file := range files {
		digits, old := strings.CutPrefix(file.Name(), filepath.Base(path)+".")
		if number, err := strconv.Atoi(digits); old && err == nil {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	for _, number := range numbers[:max(0, len(numbers)-keep)] {
		err = errors.Join(err, os.Remove(fmt.Sprintf("%s.%03d", path, number)))
	}
	// Block sync runs before there is a WAL, and CometBFT removes files too.
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("pruning the consensus WAL: %w", err)
	}
	return nil
}

package gateway

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/fairbind/fairbind/client"
)

// A shelf keeps answers, a file each. Only a Record says that a file is whole,
// so losing any of them, or leaving half of one, is safe.
type shelf struct {
	dir    string
	limits Limits

	mu          sync.Mutex
	oldestFirst []shelved
	total       int64
}

type shelved struct {
	name  string
	bytes int64
	time  time.Time
}

// fileOverhead counts against the total, which so bounds the number of files too.
const fileOverhead = 4096

func openShelf(dir string, limits Limits) (*shelf, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	s := &shelf{dir: dir, limits: limits}
	for _, entry := range entries {
		if _, err := client.ParseID(entry.Name()); err != nil {
			continue
		}
		info, err := entry.Info()
		if err != nil {
			return nil, err
		}
		s.add(info)
	}
	slices.SortFunc(s.oldestFirst, func(a, b shelved) int { return a.time.Compare(b.time) })
	return s, s.Sweep()
}

func (s *shelf) add(info fs.FileInfo) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.oldestFirst = append(s.oldestFirst, shelved{info.Name(), info.Size() + fileOverhead, info.ModTime()})
	s.total += info.Size() + fileOverhead
}

// Sweep implements Store. The newest answer is never dropped for its size.
func (s *shelf) Sweep() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.oldestFirst) > 0 {
		oldest := s.oldestFirst[0]
		if (s.total <= s.limits.MaxStoredBytes || len(s.oldestFirst) == 1) && time.Since(oldest.time) < s.limits.AnswerAge {
			break
		}
		if failure := os.Remove(filepath.Join(s.dir, oldest.name)); !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
		s.oldestFirst, s.total = s.oldestFirst[1:], s.total-oldest.bytes
	}
	return err
}

// OpenAnswer implements Store.
func (s *shelf) OpenAnswer(use client.ID) (*os.File, error) {
	return os.Open(filepath.Join(s.dir, use.String()))
}

// NewAnswer implements Store.
func (s *shelf) NewAnswer(use client.ID) (Spool, error) {
	f, err := os.OpenFile(filepath.Join(s.dir, use.String()), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	return &spool{File: f, shelf: s}, nil
}

type spool struct {
	*os.File
	shelf *shelf
	kept  bool
}

func (s *spool) Keep() error {
	info, err := s.Stat()
	if err = errors.Join(err, s.Sync()); err != nil {
		return err
	}
	// Not every file system syncs folders, and a lost name only loses the answer.
	if dir, err := os.Open(s.shelf.dir); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
	s.shelf.add(info)
	s.kept = true
	return nil
}

func (s *spool) Close() error {
	if s.kept {
		return s.File.Close()
	}
	return errors.Join(s.File.Close(), os.Remove(s.Name()))
}

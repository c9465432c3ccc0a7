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

// A shelf keeps answers: a file for each single call, and one for each tab.
// Only a Record says that an answer is whole, so losing a file, or leaving half
// of one, is safe.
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
	syncFolder(s.shelf.dir)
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

// syncFolder may fail, as not every file system syncs folders. A lost name loses an
// answer, or has a tab charged in full.
func syncFolder(path string) {
	if dir, err := os.Open(path); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
}

// NewJournal implements Store. It keeps what is there, which is empty: a tab that may
// have had a call is on record, and is never opened again.
func (f *Folder) NewJournal(tab client.ID) (JournalFile, error) {
	if err := os.Mkdir(f.tabs, 0o700); err == nil {
		syncFolder(filepath.Dir(f.tabs))
	} else if !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(f.tabs, tab.String()), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	syncFolder(f.tabs)
	return file, nil
}

// OpenJournal implements Store. In this order, it finds one that is being shelved.
func (f *Folder) OpenJournal(tab client.ID) (*os.File, error) {
	file, err := os.Open(filepath.Join(f.tabs, tab.String()))
	if errors.Is(err, fs.ErrNotExist) {
		return f.OpenAnswer(tab)
	}
	return file, err
}

// Shelve implements Store.
func (f *Folder) Shelve(tab client.ID) error {
	path := filepath.Join(f.tabs, tab.String())
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		err = os.Rename(path, filepath.Join(f.dir, tab.String()))
	}
	if err != nil {
		return err
	}
	syncFolder(f.tabs)
	f.add(info)
	return nil
}

package userfile

import (
	"os"
	"slices"
	"sync"
	"time"
)

// settleTime is longer than a tick of any file system's clock. A file that is
// younger can be written again and look the same.
const settleTime = 2 * time.Second

// A Followed value comes from files that may be replaced while a server runs.
// It is safe for concurrent use.
type Followed[T any] struct {
	paths  []string
	load   func() (T, error)
	report func(error)

	mu    sync.Mutex
	value T
	// read is how the files stood when they gave the value, if they had settled.
	read    []os.FileInfo
	failure string
}

// Follow loads a value from files. Each later failure to load it is reported
// once, and leaves the last good value in force. A pipe is read only now.
func Follow[T any](load func() (T, error), report func(error), paths ...string) (*Followed[T], error) {
	f := &Followed[T]{paths: paths, load: load, report: report}
	if slices.ContainsFunc(f.stat(), func(info os.FileInfo) bool { return info != nil && !info.Mode().IsRegular() }) {
		f.paths = nil
	}
	var err error
	f.value, err = load()
	return f, err
}

// Get returns the value that the files give now.
func (f *Followed[T]) Get() T {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := f.stat()
	if slices.EqualFunc(f.read, now, Unchanged) {
		return f.value
	}
	value, err := f.load()
	if f.read = nil; err != nil {
		if err.Error() != f.failure {
			f.failure = err.Error()
			f.report(err)
		}
		return f.value
	}
	f.value, f.failure = value, ""
	if !slices.ContainsFunc(now, func(info os.FileInfo) bool { return info == nil || time.Since(info.ModTime()) < settleTime }) {
		f.read = now
	}
	return value
}

func (f *Followed[T]) stat() []os.FileInfo {
	infos := make([]os.FileInfo, len(f.paths))
	for i, path := range f.paths {
		infos[i], _ = os.Stat(path) // load names the cause
	}
	return infos
}

// Unchanged reports whether two looks at a path found the same file, with the
// same size and time.
func Unchanged(a, b os.FileInfo) bool {
	return a != nil && b != nil && os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

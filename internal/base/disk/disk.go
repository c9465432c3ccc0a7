// Package disk says how much room a file system has left.
package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"
	"syscall"
)

// Space is that of the file system which holds Path, in bytes.
type Space struct {
	Path string
	// Free is what a user without privileges may still write.
	Free, Size uint64
}

// At measures the disk that holds a path, or would if it were made. One that
// gives no figures counts as having no limit, and a write to it tells the truth.
func At(path string) Space {
	free, size, err := measure(path)
	for dir := path; errors.Is(err, fs.ErrNotExist) && dir != filepath.Dir(dir); {
		dir = filepath.Dir(dir)
		free, size, err = measure(dir)
	}
	if err != nil || size == 0 {
		return Space{Path: path, Free: math.MaxUint64}
	}
	return Space{path, free, size}
}

// Need returns an error that wraps ENOSPC unless so many bytes are free.
func (s Space) Need(bytes uint64) error {
	if s.Free >= bytes {
		return nil
	}
	return fmt.Errorf("the disk of %s has %d MiB free, and %d MiB must stay free: %w", s.Path, s.Free>>20, bytes>>20, syscall.ENOSPC)
}

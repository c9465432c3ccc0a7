// Package userfile reads the files that people edit, however their editor
// saved them, and writes files so that a crash never leaves half of one.
package userfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
)

// Read returns the text of the file at path, cleaned by [Decode]. It refuses
// a file of more than limit bytes. Its errors name the path, and match
// [fs.ErrNotExist] for a missing file. A pipe is read like a file.
func Read(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, pathError("read", path, err)
	}
	defer func() { _ = f.Close() }()
	if info, err := f.Stat(); err == nil && info.IsDir() {
		return nil, fmt.Errorf("cannot read %q: it is a directory, not a file", path)
	}
	raw, err := io.ReadAll(io.LimitReader(f, min(limit, math.MaxInt64-1)+1))
	if err != nil {
		return nil, pathError("read", path, err)
	}
	if int64(len(raw)) > limit {
		return nil, fmt.Errorf("cannot read %q: it is larger than the limit of %s", path, Size(limit))
	}
	text, err := Decode(raw)
	if err != nil {
		return nil, InFile(path, err)
	}
	return text, nil
}

// Size spells a limit of n bytes in the largest unit that is exact.
func Size(n int64) string {
	switch {
	case n > 0 && n%(1<<20) == 0:
		return fmt.Sprintf("%d MiB", n>>20)
	case n > 0 && n%(1<<10) == 0:
		return fmt.Sprintf("%d KiB", n>>10)
	}
	return fmt.Sprintf("%d bytes", n)
}

// pathError reports err against the path the user gave, rather than the
// system call or temporary file that met it.
func pathError(verb, path string, err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	} else if e, ok := errors.AsType[*os.LinkError](err); ok {
		err = e.Err
	}
	return fmt.Errorf("cannot %s %q: %w", verb, path, err)
}

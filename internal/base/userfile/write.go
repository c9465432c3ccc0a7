package userfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

// Create writes a new secret with mode 0600, making missing parents with mode
// 0700. It never overwrites: if path is taken, even by a dangling symbolic
// link or by a process racing with this one, the error matches [fs.ErrExist].
//
// A crash leaves the whole file or none, and at worst a hidden temporary file
// beside it. The file system must support hard links.
func Create(path string, data []byte) error {
	// Unlike a rename, a link fails when the name is taken.
	if err := install(path, data, 0o600, os.Link); err != nil {
		return pathError("create", path, err)
	}
	return nil
}

// Replace writes a file with mode perm whether or not it exists, making
// missing parents with mode 0700. It writes through a symbolic link. Readers
// and crashes see the old contents or the new, never a mixture.
func Replace(path string, data []byte, perm fs.FileMode) error {
	target := path
	if info, err := os.Stat(path); err == nil {
		if !info.Mode().IsRegular() {
			return fmt.Errorf("cannot write %q: it is not a regular file", path)
		}
		if target, err = filepath.EvalSymlinks(path); err != nil {
			return pathError("write", path, err)
		}
	}
	if err := install(target, data, perm, os.Rename); err != nil {
		return pathError("write", path, err)
	}
	return nil
}

const tempPattern = ".fairbind-*.tmp"

// Tidy deletes what killed writes left in a folder that only the caller writes.
func Tidy(dir string) {
	left, _ := fs.Glob(os.DirFS(dir), tempPattern) // the pattern is valid
	for _, name := range left {
		_ = os.Remove(filepath.Join(dir, name)) // it only wastes room
	}
}

// Remove deletes a file, and a crash cannot bring it back.
func Remove(path string) error {
	if err := os.Remove(path); err != nil {
		return err
	}
	return syncDir(filepath.Dir(path))
}

// install makes data durable under a temporary name, and only then has
// publish give it the real one.
func install(path string, data []byte, perm fs.FileMode, publish func(temp, path string) error) error {
	if _, base := filepath.Split(path); base == "" {
		return errors.New("the path has no file name")
	}
	dir := filepath.Dir(path)
	if err := makeDirs(dir); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, tempPattern)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Chmod(perm), f.Sync(), f.Close()); err == nil {
		err = publish(f.Name(), path)
	}
	_ = os.Remove(f.Name()) // already gone after a rename
	if err != nil {
		return err
	}
	return syncDir(dir)
}

// makeDirs is os.MkdirAll, but a crash cannot lose a new directory and with
// it the file inside.
func makeDirs(dir string) error {
	_, err := os.Stat(dir)
	parent := filepath.Dir(dir)
	if !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeDirs(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(parent)
}

func syncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // directories cannot be flushed there
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	err = f.Sync()
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		err = nil // nor on some network and shared-folder file systems
	}
	return errors.Join(err, f.Close())
}

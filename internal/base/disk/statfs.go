//go:build linux || darwin

package disk

import "syscall"

func measure(path string) (free, size uint64, err error) {
	var fs syscall.Statfs_t
	err = syscall.Statfs(path, &fs)
	return fs.Bavail * uint64(fs.Bsize), fs.Blocks * uint64(fs.Bsize), err
}

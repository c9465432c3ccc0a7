package node

import (
	"fmt"
	"path/filepath"
	"time"

	"github.com/fairbind/fairbind/internal/base/disk"
)

const (
	// A node stops with diskReserve left, which is enough to finish a compaction
	// and close its store. It warns under diskLow, or a twentieth of the disk.
	diskReserve = 256 << 20
	diskLow     = 1 << 30
	diskEvery   = time.Second
)

// room returns the space on the fullest of the disks that the node writes to.
func (n *Node) room() (least disk.Space) {
	least = disk.At(n.folders[0])
	for _, dir := range n.folders[1:] {
		if space := disk.At(dir); space.Free < least.Free {
			least = space
		}
	}
	return least
}

// diskWarning returns "" while there is room enough.
func diskWarning(space disk.Space) string {
	if space.Free >= max(diskLow, space.Size/20) {
		return ""
	}
	return fmt.Sprintf("the disk has %d MiB free, and the node stops at %d MiB", space.Free>>20, diskReserve>>20)
}

// watchDisk refuses a disk that is all but full, now and until the node stops.
func (n *Node) watchDisk() error {
	s := n.settings
	n.folders = []string{n.appDir(), s.DBDir(), filepath.Dir(s.Consensus.WalFile()), filepath.Dir(s.PrivValidatorStateFile())}
	if err := n.room().Need(diskReserve); err != nil {
		return err
	}
	go func() {
		for warned := false; ; {
			space := n.room()
			if err := space.Need(diskReserve); err != nil {
				n.fail(err)
				return
			}
			warning := diskWarning(space)
			if warning != "" && !warned {
				n.appLog().Error(warning, "folder", space.Path)
			}
			warned = warning != ""
			select {
			case <-n.stopping:
				return
			case <-time.After(diskEvery):
			}
		}
	}()
	return nil
}

//go:build linux && root

package tests

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fairbind/fairbind/internal/state/store"
)

// smallDisk mounts a tmpfs of 2 GiB, which takes memory only for what is written.
func smallDisk(t *testing.T) (dir string, resize func(size string)) {
	dir = t.TempDir()
	check(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=2g"))
	t.Cleanup(func() { check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir, func(size string) { check(t, unix.Mount("tmpfs", dir, "tmpfs", unix.MS_REMOUNT, "size="+size)) }
}

// Badger would end this process with SIGBUS at the write, and at the close.
func TestRootStoreRefusesAFullDisk(t *testing.T) {
	dir, resize := smallDisk(t)
	db, err := store.OpenBadger(filepath.Join(dir, "first"))
	check(t, err)
	check(t, db.Write(map[string][]byte{"kept": make([]byte, 600<<10)}))
	resize("1m")
	_, opening := store.OpenBadger(filepath.Join(dir, "second"))
	for step, err := range []error{opening, db.Write(map[string][]byte{"refused": make([]byte, 600<<10)}), db.Close()} {
		if !errors.Is(err, unix.ENOSPC) {
			t.Errorf("step %d: %v", step, err)
		}
	}
}

// TestRootFullDisk keeps a node's data on a tmpfs, which it shrinks and fills.
func TestRootFullDisk(t *testing.T) {
	dir, resize := smallDisk(t)
	o := newOrganisation(t, "ash")
	users := foundChain(t, []organisation{o})
	start := func() *process { return o.start(t, "--set", "db_dir="+dir) }
	diesOfIt := func(p *process) {
		t.Helper()
		p.awaitExit(t, 1, "no space left on device")
		_, message, _ := strings.Cut(p.printed(), "error: ")
		t.Log(message)
	}
	page := "http://" + o.status

	p := start()
	wantHealthy(t, o.status)
	f := newFixture(t, users, "alice")
	grant := f.grant(t, "alice", budget)
	first := f.do(t, 0, "reserve", grant, "--key", "alice")
	if h := healthAt(page); h.Warning != "" {
		t.Errorf("with 2 GiB the node says %+v", h)
	}
	mentions(t, visitURL(page+"/metrics").body, "fairbind_warning 0\n", "fairbind_disk_free_bytes 2.1")

	// It warns, and works on.
	resize("300m")
	if h := healthAt(page); !h.OK() || !strings.Contains(h.Warning, "the disk has 29") {
		t.Errorf("with 300 MiB the node says %+v", h)
	}
	mentions(t, visitURL(page+"/metrics").body, "fairbind_warning 1\n", "fairbind_disk_free_bytes 3.1")
	mentions(t, visitURL(page+"/").body, "the node stops at 256 MiB")
	p.awaitPrinted(t, "the node stops at 256 MiB")
	f.do(t, 0, "reserve", grant, "--key", "alice")

	// It stops before the disk is full, and does not start.
	resize("250m")
	diesOfIt(p)
	diesOfIt(start())

	// Another program takes every last byte at once.
	resize("300m")
	p = start()
	wantHealthy(t, o.status)
	f.do(t, 0, "reserve", grant, "--key", "alice")
	filler, err := os.Create(filepath.Join(dir, "filler"))
	check(t, err)
	for size, end := int64(512<<20), int64(0); size >= 4096; size /= 2 {
		var fs unix.Statfs_t
		if check(t, unix.Statfs(dir, &fs)); int64(fs.Bavail)*fs.Bsize >= size && unix.Fallocate(int(filler.Fd()), 0, end, size) == nil {
			end += size
		}
	}
	check(t, filler.Close())
	diesOfIt(p)
	diesOfIt(start())

	// Nothing is lost.
	check(t, os.Remove(filler.Name()))
	p = start()
	wantHealthy(t, o.status)
	f.do(t, 0, "status", fmt.Sprint(first.Tx))
	f.do(t, 0, "reserve", grant, "--key", "alice")
	if s := f.status(t, grant); s.Held != 4 {
		t.Errorf("after four reserves: %+v", s)
	}
	expect(t, 0, users, "audit")
	check(t, p.stop())
}

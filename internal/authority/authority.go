// Package authority serves grants from a hidden policy file. It allocates
// nothing: the chain does, so any number of copies can serve side by side.
package authority

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/policy"
	"github.com/fairbind/fairbind/internal/policyfile"
	"github.com/fairbind/fairbind/internal/userfile"
)

// followEvery is how often the file and the chain are looked at.
const followEvery = 250 * time.Millisecond

// Options configure an Authority.
type Options struct {
	// Path is the policy file.
	Path  string
	Owner policy.Owner
	Key   ed25519.PrivateKey
	// Log is the owner's: it names resources, and says why a rule denied.
	Log *slog.Logger
}

// An Authority is an http.Handler.
type Authority struct {
	Options
	name string
	// current is nil while the chain is at an epoch that the file does not give.
	current atomic.Pointer[policy.Policy]
	usage   *usage
	// proving admits as many witnesses at once as there are cores.
	proving chan struct{}

	// These belong to Follow.
	file     *policyfile.File
	watch    watch
	unsent   bool // file is an edit that the chain does not have yet
	lastNote string
}

// Start publishes the file, if the chain does not have it as it stands.
func Start(ctx context.Context, opts Options) (*Authority, error) {
	a := &Authority{Options: opts, proving: make(chan struct{}, runtime.GOMAXPROCS(0))}
	text, err := userfile.Read(a.Path, policyfile.MaxFileBytes)
	if err != nil {
		return nil, err
	}
	if a.file, err = policyfile.Parse(a.Path, text); err != nil {
		return nil, err
	}
	a.name, a.watch.taken = a.file.Name, sha256.Sum256(text)
	a.usage = newUsage(a.Owner.Client, a.name)
	return a, a.publish(ctx)
}

// ErrRefused means that the chain refused the policy.
var ErrRefused = errors.New("the chain refused the policy")

func (a *Authority) publish(ctx context.Context) error {
	p, result, err := a.Owner.Publish(ctx, a.file, a.Key)
	if err == nil && result.Outcome == authz.Conflict {
		// Another copy was first, most likely with the same file.
		p, err = a.Owner.Current(ctx, a.file)
	}
	switch {
	case err != nil:
		return err
	case p == nil && result.Proven:
		return fmt.Errorf("%w: %s: %s", ErrRefused, result.Outcome, result.Reason)
	case p == nil:
		return fmt.Errorf("publishing the policy: %s: %s", result.Outcome, result.Reason)
	}
	a.serve(p)
	return nil
}

func (a *Authority) serve(p *policy.Policy) {
	if old := a.current.Swap(p); old == nil || old.Number() != p.Number() {
		a.Log.Info("serving", "policy", a.name, "epoch", p.Number(), "resources", len(p.File.Resources), "permissions", p.Permissions())
	}
}

// Epoch returns the epoch being served, or 0.
func (a *Authority) Epoch() uint64 {
	if p := a.current.Load(); p != nil {
		return p.Number()
	}
	return 0
}

// Follow publishes edits of the file and keeps up with the chain, until the
// context ends.
func (a *Authority) Follow(ctx context.Context) {
	tick := time.NewTicker(followEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		if err := a.readEdit(); err != nil {
			a.Log.Error("keeping the old policy, as the edit is broken", "reason", err.Error())
		}
		note := ""
		if err := a.sync(ctx); err != nil && ctx.Err() == nil {
			if note = err.Error(); note != a.lastNote {
				a.Log.Error("out of step with the chain", "reason", note)
			}
		}
		a.lastNote = note
	}
}

func (a *Authority) readEdit() error {
	text, err := a.watch.next(a.Path)
	if text == nil {
		return err
	}
	file, err := policyfile.Parse(a.Path, text)
	if err != nil {
		return err
	}
	if file.Name != a.name {
		return fmt.Errorf("%s renames policy %q to %q: start another authority for that", a.Path, a.name, file.Name)
	}
	a.file, a.unsent = file, true
	return nil
}

// sync publishes only an edit of this copy's own file. Were it to publish
// whenever the chain differed, two copies with different files would undo each
// other's revocations for ever.
func (a *Authority) sync(ctx context.Context) error {
	if a.unsent {
		err := a.publish(ctx)
		a.unsent = err != nil && !errors.Is(err, ErrRefused) && !errors.Is(err, policy.ErrUnpublished)
		return err
	}
	epoch, _, err := a.Owner.Client.Epoch(ctx, a.name)
	if err != nil || epoch.Number <= a.Epoch() {
		return err
	}
	p, err := a.Owner.At(epoch, a.file)
	if err != nil {
		a.current.Store(nil)
		return fmt.Errorf("making no grants until this copy has the file and keys of epoch %d: %w", epoch.Number, err)
	}
	a.serve(p)
	return nil
}

// A watch tells when a file has changed and then stood still, so that one that
// is half saved is not taken for an edit.
type watch struct {
	seen, read os.FileInfo
	missing    bool
	taken      [sha256.Size]byte
}

func unchanged(a, b os.FileInfo) bool {
	return a != nil && os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

// next returns each new content, and each fault, once.
func (w *watch) next(path string) ([]byte, error) {
	info, err := os.Stat(path)
	if err != nil {
		// An editor may remove the file for a moment.
		if gone := w.seen == nil && !w.missing; gone {
			w.missing = true
			return nil, err
		}
		w.seen = nil
		return nil, nil
	}
	still := unchanged(w.seen, info)
	if w.seen, w.missing = info, false; !still || unchanged(w.read, info) {
		return nil, nil
	}
	// A write within the clock's tick would leave the time as it is.
	if time.Since(info.ModTime()) > 2*time.Second {
		w.read = info
	}
	text, err := userfile.Read(path, policyfile.MaxFileBytes)
	sum := sha256.Sum256(text)
	if sum == w.taken {
		return nil, nil
	}
	w.taken = sum
	if err == nil && text == nil {
		text = []byte{}
	}
	return text, err
}

// Package authority serves grants from a hidden policy file. It allocates
// nothing: the chain does, so any number of copies can serve side by side.
package authority

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/httpserve"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/owner/homekeys"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/page"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

const (
	// followEvery is how often the file and the chain are looked at.
	followEvery = 250 * time.Millisecond
	// lookBack is how many earlier epochs a starting copy compares its file with.
	lookBack = 16
)

var (
	// ErrRefused means that the chain refused the policy.
	ErrRefused = errors.New("the chain refused the policy")
	// ErrOutdated means that publishing the file would undo a later edit.
	ErrOutdated = errors.New("the policy file is out of date")
)

// Options configure an Authority.
type Options struct {
	// Path is the policy file.
	Path  string
	Owner issuer.Owner
	Key   ed25519.PrivateKey
	// Log is the owner's: it names resources, and says why a rule denied.
	Log           *slog.Logger
	PublicMetrics bool

	// The rest is for a program that runs more than the authority, and may be left out.

	// Parse reads the file and its edits, in place of the owner's home.
	Parse func(path string, text []byte) (*policyfile.File, error)
	// Serving is told of the file each time that it has been published or found on chain.
	Serving func(*issuer.Policy)
	// Alone says that there is no other copy, so an older file is a wish to go back.
	Alone bool
	// Notice goes on the owner's page.
	Notice string
}

// An Authority is an http.Handler.
type Authority struct {
	Options
	// Page is the owner's, which the authority serves.
	Page *page.Page

	name    string
	status  *status
	monitor httpserve.Monitor
	// current is nil while the chain is at an epoch that the file does not give.
	current atomic.Pointer[issuer.Policy]
	usage   *usage
	crowd   crowd
	// proving admits as many witnesses at once as there are cores.
	proving chan struct{}

	// These belong to Follow.
	file    *policyfile.File
	text    []byte // what file was read from
	watch   watch
	newest  uint64 // the latest epoch seen, so that a lagging node cannot take this copy back
	differs error  // why file does not give that epoch
	unsent  bool   // file is an edit that the chain does not have yet
}

// Start publishes the file, if the chain does not have it as it stands.
func Start(ctx context.Context, opts Options) (*Authority, error) {
	a := &Authority{Options: opts, proving: make(chan struct{}, runtime.GOMAXPROCS(0)), status: newStatus()}
	if a.Parse == nil {
		a.Parse = homekeys.Home(a.Owner.Home).Parse
	}
	a.monitor = httpserve.Monitor{Health: a.health, Metrics: a.metrics, Public: a.PublicMetrics}
	a.Page = page.New(page.Options{Chain: a.Owner.Client, Policy: a.current.Load, Alarms: a.status.alarms, Notice: a.Notice})
	if info, err := os.Stat(a.Path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file, so its edits cannot be followed", a.Path)
	}
	text, err := userfile.Read(a.Path, policyfile.MaxFileBytes)
	if err != nil {
		return nil, err
	}
	if a.file, err = a.Parse(a.Path, text); err != nil {
		return nil, err
	}
	a.name, a.text, a.watch.taken = a.file.Name, text, sha256.Sum256(text)
	a.usage = newUsage(a.Owner.Client, a.name)
	if err := a.checkAge(ctx); err != nil {
		return nil, err
	}
	return a, a.publish(ctx)
}

// checkAge keeps the restart of a copy that missed an edit from undoing it.
func (a *Authority) checkAge(ctx context.Context) error {
	last, _, err := a.Owner.Client.Epoch(ctx, a.name)
	if errors.Is(err, client.ErrNotFound) || a.Alone {
		return nil
	}
	if err != nil {
		return err
	}
	if _, err := a.Owner.At(last, a.file); !errors.Is(err, issuer.ErrUnpublished) {
		return err
	}
	for n := last.Number - 1; n > 0 && last.Number-n <= lookBack; n-- {
		fact, _, err := a.Owner.Client.Fact(ctx, authz.EpochKey(a.name, n))
		if err != nil {
			return err
		}
		if _, err := a.Owner.At(fact.GetEpoch(), a.file); err == nil {
			return fmt.Errorf("%w: %s is as it was at epoch %d, and the policy is at epoch %d", ErrOutdated, a.Path, n, last.Number)
		}
	}
	return nil
}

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
	case p.Number() < a.newest:
		return fmt.Errorf("the nodes are at epoch %d, and were at %d", p.Number(), a.newest)
	}
	a.serve(p)
	return nil
}

func (a *Authority) serve(p *issuer.Policy) {
	a.newest, a.differs = p.Number(), nil
	if old := a.current.Swap(p); old == nil || old.Number() != p.Number() {
		a.Log.Info("serving", "policy", a.name, "epoch", p.Number(), "resources", len(p.File.Resources), "permissions", p.Permissions())
	}
	if a.Serving != nil {
		a.Serving(p)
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
	var sampling sync.WaitGroup
	defer sampling.Wait()
	sampling.Go(func() { a.Page.Run(ctx) })
	tick := time.NewTicker(followEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		a.step(ctx)
	}
}

func (a *Authority) step(ctx context.Context) {
	text, err := a.watch.next(a.Path)
	// Undoing a broken edit is no edit.
	if text != nil && !bytes.Equal(text, a.text) {
		err = a.takeEdit(text)
	}
	if text != nil || err != nil {
		a.status.set(&a.status.broken, err)
	}
	if err != nil {
		a.Log.Error("keeping the old policy, as the edit is broken", "reason", err.Error())
	}
	if err := a.sync(ctx); ctx.Err() == nil && a.status.set(&a.status.behind, err) && err != nil {
		a.Log.Error("out of step with the chain", "reason", err.Error())
	}
}

func (a *Authority) takeEdit(text []byte) error {
	file, err := a.Parse(a.Path, text)
	if err != nil {
		return err
	}
	if file.Name != a.name {
		return fmt.Errorf("%s renames policy %q to %q: start another authority for that", a.Path, a.name, file.Name)
	}
	if cutShort(a.text, text, a.file, file) {
		return fmt.Errorf("%s is the old file without its end, so it looks half saved: if that is meant, end it with a comment", a.Path)
	}
	a.file, a.text, a.unsent, a.differs = file, text, true, nil
	return nil
}

// sync publishes only an edit of this copy's own file. Were it to publish
// whenever the chain differed, two copies with different files would undo each
// other's revocations for ever.
func (a *Authority) sync(ctx context.Context) error {
	if a.unsent {
		err := a.publish(ctx)
		a.unsent = err != nil && !errors.Is(err, ErrRefused) && !errors.Is(err, issuer.ErrUnpublished)
		// An edit that cannot be published must not keep an overtaken epoch in service.
		if !errors.Is(err, issuer.ErrSecret) {
			return err
		}
		return cmp.Or(a.catchUp(ctx), err)
	}
	return a.catchUp(ctx)
}

func (a *Authority) catchUp(ctx context.Context) error {
	epoch, _, err := a.Owner.Client.Epoch(ctx, a.name)
	if err != nil || epoch.Number <= a.Epoch() {
		return err
	}
	if epoch.Number < a.newest || (epoch.Number == a.newest && a.differs != nil) {
		return a.differs
	}
	p, err := a.Owner.At(epoch, a.file)
	if err != nil {
		a.current.Store(nil)
		err = fmt.Errorf("making no grants until this copy has the file and keys of epoch %d: %w", epoch.Number, err)
		// Missing keys may be copied in at any time. Compiling is too costly to repeat.
		if a.newest, a.differs = epoch.Number, nil; errors.Is(err, issuer.ErrUnpublished) {
			a.differs = err
		}
		return err
	}
	a.serve(p)
	return nil
}

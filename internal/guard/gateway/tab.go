package gateway

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"sync"
	"time"

	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// maxJournalBytes closes a tab, so that its journal stays quick to read.
const maxJournalBytes = 64 << 20

// A tab is a use that covers many calls. Only the run of the gateway that opened it
// dispatches on it, so what is in memory is the whole truth for as long as it is open.
type tab struct {
	*Gateway
	account Account
	key     *voi.ExpandedPublicKey
	log     *slog.Logger
	// These are zero for a closed tab that was read from the disk.
	action  string
	height  int64
	journal *journal
	// release lets the charge be signed.
	release func()
	// doubtful says that records may be missing.
	doubtful bool

	mu    sync.Mutex
	calls map[uint64]*entry
	// declined has the calls that were turned away while the tab was open. Their agent
	// may have paid for them in another way, so a late copy must be turned away too.
	declined map[uint64]bool
	// settled sums the costs of the calls that have ended, and flying the maxima of the rest.
	settled, flying uint64
	inFlight        int
	lastUsed        time.Time
	// closed is as in Account.
	closed string
}

func (t *tab) ends() time.Time {
	return time.UnixMilli(t.account.SinceMs).Add(min(t.opts.TabAge, t.opts.UseAge))
}

// close lets no further call in. The tab is charged once those under way have ended.
func (t *tab) close(why string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closeLocked(why)
}

func (t *tab) closeLocked(why string) {
	if t.closed != "" {
		return
	}
	t.closed, t.declined = why, nil
	t.counter.add(func(n *Counts) { n.OpenTabs, n.TabAmount = n.OpenTabs-1, n.TabAmount-t.account.Amount })
	t.charger.close(t.account, why)
	t.drained()
}

// drained must be called under the lock, whenever the tab closes or a call on it ends.
func (t *tab) drained() {
	if t.closed == "" || t.inFlight > 0 {
		return
	}
	if err := t.journal.file.Close(); err != nil {
		t.log.Error("could not close a tab's journal", "reason", err.Error())
	}
	t.charger.total(t.account, t.settled)
	t.release()
}

// check closes a tab whose time is up, and must be called under the lock.
func (t *tab) check(now time.Time) {
	switch {
	case now.After(t.ends()):
		t.closeLocked("it is past the gateway's limit on a tab's age")
	case t.height <= t.tabs.epochHeight.Load():
		t.closeLocked("the policy has changed")
	case t.inFlight == 0 && now.Sub(t.lastUsed) > t.opts.TabIdle:
		t.closeLocked("it was idle")
	}
}

// write closes a tab whose journal is long or has failed.
func (t *tab) write(frames []byte) (at int64, err error) {
	if at, err = t.journal.add(frames); err != nil {
		t.close("the gateway's disk failed")
	} else if at > min(maxJournalBytes, t.opts.MaxStoredBytes/16) {
		t.close("its journal is full")
	}
	return at, err
}

// A tabCall is the book of one call on a tab.
type tabCall struct {
	*tab
	number  uint64
	binding [sha256.Size]byte
	// covered says that maximum is set aside, and begun that the call may be on disk.
	covered, begun bool
	maximum        uint64
	spool          *tabSpool
	// parts are those of a stored answer.
	parts []extent
}

func decline(why string) *problem {
	return &problem{status: http.StatusConflict, outcome: gatewayapi.Declined, text: "the call was not dispatched, and never will be on this tab: " + why}
}

func (c *tabCall) lookUp() (Record, bool, *problem) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch e := c.calls[c.number]; {
	case e != nil && e.binding != c.binding:
		return Record{}, false, refuse(http.StatusForbidden, fmt.Errorf("call %d on this tab was another request", c.number))
	case e != nil:
		c.parts = e.parts
		return e.Record, true, nil
	case c.doubtful:
		return Record{}, false, forgotten()
	case c.closed != "":
		return Record{}, false, decline("it is closed: " + c.closed)
	case c.declined[c.number]:
		return Record{}, false, decline("it had no room")
	}
	return Record{}, false, nil
}

func (c *tabCall) openAnswer() (io.ReadCloser, int64, error) {
	file, err := c.store.OpenJournal(c.account.Use)
	if err != nil {
		return nil, 0, err
	}
	var parts []io.Reader
	var size int64
	for _, part := range c.parts {
		parts, size = append(parts, io.NewSectionReader(file, part.at, part.size)), size+part.size
	}
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(parts...), file}, size, nil
}

func (c *tabCall) enter() *problem {
	if why := c.upstream.credential.doomed(c.account.Tab.Agent); why != "" {
		return unavailable(why, nil)
	}
	return nil
}

// cover comes after the body, so that a slow sender cannot hold the charge up.
func (c *tabCall) cover(maximum uint64) *problem {
	c.mu.Lock()
	defer c.mu.Unlock()
	left := c.account.Amount - min(c.settled, c.account.Amount)
	if c.check(time.Now()); maximum > left {
		c.closeLocked("it is full")
	}
	switch {
	case c.closed != "":
		return decline("it is closed: " + c.closed)
	case c.flying+maximum > left:
		c.declined[c.number] = true
		return decline(fmt.Sprintf("the request may cost %d, and the calls under way may take %d of the %d that are left", maximum, c.flying, left))
	}
	c.covered, c.maximum, c.flying, c.inFlight = true, maximum, c.flying+maximum, c.inFlight+1
	return nil
}

func (c *tabCall) begin(r Record) error {
	if _, err := c.write(appendFrame(nil, beginFrame, c.number, appendRecord(c.binding[:], r))); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.begun, c.calls[c.number] = true, &entry{Record: r, binding: c.binding}
	return nil
}

// forget costs nothing even if it fails, unless the gateway then dies before its charge.
func (c *tabCall) forget(string) error {
	if !c.begun {
		return nil
	}
	_, err := c.write(appendFrame(nil, forgetFrame, c.number, nil))
	c.mu.Lock()
	defer c.mu.Unlock()
	c.begun = false
	delete(c.calls, c.number)
	return err
}

func (c *tabCall) newAnswer() (Spool, error) {
	c.spool = &tabSpool{call: c}
	return c.spool, nil
}

// put stores the end of the answer and the record in one write.
func (c *tabCall) put(r Record) error {
	var frames []byte
	if r.Bytes > 0 {
		frames = appendFrame(make([]byte, 0, 2*frameContent+len(c.spool.rest)+recordBytes), partFrame, c.number, c.spool.rest)
	}
	at, err := c.write(appendFrame(frames, recordFrame, c.number, appendRecord(nil, r)))
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.calls[c.number]
	if e.Record = r; r.Bytes > 0 && err != nil {
		e.Bytes, e.Note = 0, notStored
	} else if r.Bytes > 0 {
		e.parts = append(slices.Clone(c.spool.parts), extent{at + frameContent, int64(len(c.spool.rest))})
	}
	return err
}

func (c *tabCall) end(r Record, _ bool) { c.settle(r.Cost) }

func (c *tabCall) leave() {
	if c.begun {
		c.settle(c.maximum)
	} else {
		c.settle(0)
	}
}

func (c *tabCall) settle(cost uint64) {
	if !c.covered {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.covered, c.flying, c.inFlight, c.lastUsed = false, c.flying-c.maximum, c.inFlight-1, time.Now()
	if c.settled += min(cost, authz.MaxAmount-c.settled); c.closed != "" {
		c.drained()
	} else if c.settled >= c.account.Amount {
		c.closeLocked("it is full")
	}
}

// A tabSpool holds an answer in memory, and moves each whole part to the journal.
type tabSpool struct {
	call *tabCall

	// mu is for ReadAt, which runs beside Write.
	mu    sync.Mutex
	parts []extent
	rest  []byte
	// file is for reading the parts, which may go on after the tab has closed.
	file *os.File
}

func (s *tabSpool) Write(p []byte) (n int, err error) {
	for n < len(p) {
		if len(s.rest) == partBytes {
			if err := s.spill(); err != nil {
				return n, err
			}
		}
		more := min(len(p)-n, partBytes-len(s.rest))
		s.mu.Lock()
		s.rest = append(s.rest, p[n:n+more]...)
		s.mu.Unlock()
		n += more
	}
	return n, nil
}

func (s *tabSpool) spill() (err error) {
	if s.file == nil {
		if s.file, err = s.call.store.OpenJournal(s.call.account.Use); err != nil {
			return err
		}
	}
	at, err := s.call.write(appendFrame(nil, partFrame, s.call.number, s.rest))
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.parts, s.rest = append(s.parts, extent{at + frameContent, partBytes}), s.rest[:0]
	return nil
}

func (s *tabSpool) ReadAt(p []byte, at int64) (n int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for n < len(p) && err == nil {
		var more int
		switch part, within := int(at/partBytes), int(at%partBytes); {
		case part < len(s.parts):
			more, err = s.file.ReadAt(p[n:min(len(p), n+partBytes-within)], s.parts[part].at+int64(within))
		case part == len(s.parts) && within < len(s.rest):
			more = copy(p[n:], s.rest[within:])
		default:
			err = io.EOF
		}
		n, at = n+more, at+int64(more)
	}
	return n, err
}

// Keep leaves the rest to the call's record.
func (s *tabSpool) Keep() error { return nil }

func (s *tabSpool) Close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}

// loadJournal reads a closed tab's calls. With doubtful, some may be missing.
func loadJournal(store Store, a Account) (calls map[uint64]*entry, doubtful bool, err error) {
	file, err := store.OpenJournal(a.Use)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, true, nil
	}
	if err != nil {
		return nil, false, err
	}
	defer func() { _ = file.Close() }() // it was only read
	if calls, err = readJournal(file); errors.Is(err, errDamaged) {
		return calls, true, nil
	}
	return calls, false, err
}

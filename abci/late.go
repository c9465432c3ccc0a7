package abci

import (
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/attest/wire"
	fairpb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

const (
	// maxLate is how many late reports of one validator a node takes for one height,
	// and so how many it makes.
	maxLate = 64
	// A validator whose vote named this many commands, for a block that executed some,
	// is on a busy chain. There the next vote comes before a late report would be of use.
	busyNamed = 16
)

// A Courier carries late reports between nodes. With one, a proposer leaves young
// commands for a quorum to name. Without, it publishes all that cannot execute.
type Courier interface {
	// Serve is called once, by New.
	Serve(*LateReports)
	// Patience is how long a proposer may wait for late reports.
	Patience() time.Duration
}

// LateReports makes this node's reports between two blocks, and keeps those of
// others for when it proposes. Any goroutine may use it.
type LateReports struct {
	app *App
	// grown and came are signals: the pool has grown, and a report has come.
	grown, came chan struct{}

	// making is held while a report is made. It keeps the next block from being
	// committed under it.
	making sync.Mutex
	// open is the state to report on. It is nil once a valid proposal has been seen.
	open *fairmempool.Step
	key  crypto.PrivKey
	// named is how many commands the last report named, and made counts the late ones.
	named, made int

	mu sync.Mutex
	// height is that of the next block. Reports are kept for it and the one after.
	height int64
	// keys are the publisher keys in the Governance fact of that sequence.
	keys     map[string]crypto.PubKey
	sequence uint64
	kept     map[lateKey]*keptReport
}

type lateKey struct {
	height    int64
	validator string
}

type keptReport struct {
	*fairpb.SignedReport
	replaced int
}

func newLateReports(a *App) *LateReports {
	return &LateReports{app: a, grown: make(chan struct{}, 1), came: make(chan struct{}, 1), kept: map[lateKey]*keptReport{}}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Grown has a value when Next may have something new.
func (l *LateReports) Grown() <-chan struct{} { return l.grown }

// MaxBytes bounds what Next returns and Take accepts.
func (l *LateReports) MaxBytes() int { return l.app.opts.Genesis.Params.Limits().MaxReport + 256 }

// Next returns a signed report for the other validators, or nil if it would name
// nothing new. Its stamps are on disk, so a burst of commands shares one sync.
func (l *LateReports) Next() ([]byte, error) {
	l.making.Lock()
	defer l.making.Unlock()
	if l.open == nil || l.key == nil || l.made == maxLate || l.app.pool.Len() <= l.named {
		return nil, nil
	}
	report, err := l.app.pool.Report(l.open)
	if err != nil || len(report.Named) <= l.named {
		return nil, l.app.ledger.Fail(err)
	}
	l.named, l.made = len(report.Named), l.made+1
	l.mu.Lock()
	defer l.mu.Unlock()
	late, err := fairmempool.SignLate(l.app.opts.Genesis.Doc.ChainID, l.height, l.app.opts.Self, report.Encode(), l.key)
	if err != nil {
		return nil, err
	}
	l.keep(late)
	return wire.Encode(late), nil
}

// Take keeps another node's message, and reports whether it was news. The error
// is for one that no correct node sends, unless it is behind a change of keys.
func (l *LateReports) Take(message []byte) (news bool, err error) {
	late := new(fairpb.LateReport)
	if len(message) > l.MaxBytes() {
		return false, fmt.Errorf("a late report of %d bytes is over the limit of %d", len(message), l.MaxBytes())
	}
	if wire.Decode(message, late) != nil || late.Report == nil {
		return false, errors.New("a late report does not decode")
	}
	l.mu.Lock()
	key, wanted := l.keys[string(late.Report.Validator)], l.wants(late)
	l.mu.Unlock()
	if !wanted {
		return false, nil
	}
	genesis := l.app.opts.Genesis
	if err := fairmempool.CheckLate(genesis.Doc.ChainID, late, genesis.Params.Limits(), key); err != nil {
		return false, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if news = l.wants(late); news {
		l.keep(late)
	}
	return news, nil
}

// wants takes a longer report for a newer one, since a pool only grows between two
// blocks. So a replay displaces nothing.
func (l *LateReports) wants(late *fairpb.LateReport) bool {
	if late.Height < l.height || late.Height > l.height+1 || l.keys[string(late.Report.Validator)] == nil {
		return false
	}
	old := l.kept[lateKey{late.Height, string(late.Report.Validator)}]
	return old == nil || old.replaced < maxLate && len(late.Report.Report) > len(old.Report)
}

func (l *LateReports) keep(late *fairpb.LateReport) {
	key, kept := lateKey{late.Height, string(late.Report.Validator)}, &keptReport{SignedReport: late.Report}
	if old := l.kept[key]; old != nil {
		kept.replaced = old.replaced + 1
	}
	l.kept[key] = kept
	signal(l.came)
}

// Relays reports whether this node should pass on what it takes. A validator is
// linked to the others, or has sentries that are.
func (l *LateReports) Relays() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.keys[string(l.app.opts.Self)] == nil
}

// forBlock returns the reports for the next block, in no order.
func (l *LateReports) forBlock() (reports []*fairpb.SignedReport) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key, kept := range l.kept {
		if key.height == l.height {
			reports = append(reports, kept.SignedReport)
		}
	}
	return reports
}

// due reports whether this node, and so most likely the others, makes late reports now.
func (l *LateReports) due() bool {
	l.making.Lock()
	defer l.making.Unlock()
	return l.open != nil
}

// close ends the reports on the committed state, since a block is under way.
func (l *LateReports) close() {
	l.making.Lock()
	defer l.making.Unlock()
	l.open = nil
}

// advance starts the reports on a new committed state. named is how many commands
// this node named in its vote for the block that made it.
func (l *LateReports) advance(named int, executed bool) error {
	a := l.app
	rules, view := a.rules()
	l.making.Lock()
	defer l.making.Unlock()
	l.open, l.key, l.named, l.made = nil, a.publisherKey(view), named, 0
	if rules.Version >= fairmempool.Version2 && (named < busyNamed || !executed) {
		l.open = rules.Idle()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if set := authz.CurrentGovernance(view); len(l.keys) == 0 || set.GetSequence() != l.sequence {
		l.keys, l.sequence = map[string]crypto.PubKey{}, set.GetSequence()
		for _, v := range set.GetValidators() {
			l.keys[string(ed25519.PubKey(v.PublicKey).Address())] = proof.PublisherKey(v)
		}
	}
	if l.height = a.ledger.Store().Head().Height + 1; l.keys[string(a.opts.Self)] == nil {
		l.key = nil // a former validator
	}
	maps.DeleteFunc(l.kept, func(key lateKey, _ *keptReport) bool { return key.height < l.height })
	signal(l.grown)
	return view.Err()
}

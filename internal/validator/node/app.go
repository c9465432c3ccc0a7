package node

import (
	"path/filepath"
	"strings"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/mempool"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/state/store"
	"github.com/fairbind/fairbind/internal/validator/engine"
	"github.com/fairbind/fairbind/internal/validator/metrics"
)

// App is what a node needs of its application. *abci.App is the only one that
// the fairbind command starts a real node with; tests and the demo wrap it.
type App interface {
	engine.App
	Unpublished() [][]byte
	StampsAhead() time.Duration
	Failed() <-chan struct{}
	Err() error
}

// A Builder makes an application from its open store and journal.
type Builder func(abci.Options) (App, error)

// Fair builds the real application.
func Fair(opts abci.Options) (App, error) { return abci.New(opts) }

func (n *Node) appDir() string { return filepath.Join(n.settings.DBDir(), "fairbind") }

// openApp opens the application's files under the node's data directory.
func (n *Node) openApp(self []byte, keys []crypto.PrivKey, opts Options) error {
	dir := n.appDir()
	// The store goes first, as its lock keeps a second process out.
	db, err := openStore(filepath.Join(dir, "store"))
	if err != nil {
		return err
	}
	n.onStop(db.Close)
	userfile.Tidy(dir)
	userfile.Tidy(filepath.Join(dir, "store"))
	file, cut, err := fairmempool.OpenJournal(filepath.Join(dir, "journal"))
	if err != nil {
		return err
	}
	n.onStop(file.Close)
	journal := fairmempool.Journal(file)
	var courier abci.Courier
	// A CometBFT in another process answers its clients as soon as CheckTx does, and
	// carries no late reports.
	if opts.ABCI == "" {
		n.courier = engine.NewCourier(n.host)
		courier = n.courier
		n.journal = groupJournal(file, n.fail)
		journal = n.journal
		n.onStop(n.journal.Flush)
	}
	if n.links, err = openLinks(filepath.Join(dir, "links"), n.genesis.Doc.ChainID); err != nil {
		return err
	}
	logger := n.appLog()
	if cut > 0 {
		logger.Error("cut an unfinished or damaged end off the arrival journal", "bytes", cut)
	}
	if n.offences, err = openOffences(filepath.Join(dir, "offences.json"), logger); err != nil {
		return err
	}
	n.monitor = metrics.New(n.genesis)
	n.app, err = opts.Build(abci.Options{
		Genesis: n.genesis, Admission: n.settings.App.Admission, History: n.settings.App.History,
		Self: self, Keys: keys, DB: n.guard(db), Journal: journal, Logger: logger, Observer: n.monitor, Courier: courier,
		// A CometBFT in another process may keep its blocks anywhere.
		BlocksKept: opts.ABCI == "", Block: func(height int64) ([][]byte, error) { return engine.StoredBlock(n.settings, height) },
		Spread: n.ripen(),
	})
	if err != nil {
		return err
	}
	n.app = noting{n.app, n}
	return n.checkPublisher(db, self, keys)
}

// ripeRoom is more commands than the application keeps places for.
const ripeRoom = 2048

// ripen returns the function that queues a command which was admitted at a kept
// place, and which CometBFT's mempool has therefore not seen.
func (n *Node) ripen() func(tx []byte) {
	n.ripe = make(chan []byte, ripeRoom)
	return func(tx []byte) {
		select {
		case n.ripe <- tx:
		default: // it stays in the pool, for this node to publish
		}
	}
}

// spreadRipe gives those commands to the mempool, which tells the peers and wakes
// an idle chain.
func (n *Node) spreadRipe(pool mempool.Mempool) {
	for {
		select {
		case tx := <-n.ripe:
			// A refusal here leaves the command in the pool, in its place.
			_ = pool.CheckTx(tx, nil, mempool.TxInfo{})
		case <-n.stopping:
			return
		}
	}
}

// openStore gets past the empty files that Badger leaves if it is killed, or
// its disk is full, between creating a file and sizing it. Badger refuses to
// open at each such file, but sizes it as it does.
func openStore(dir string) (db store.DB, err error) {
	const attempts = 8
	for range attempts {
		if db, err = store.OpenBadger(dir); err == nil || !strings.HasSuffix(err.Error(), "Create a new file") {
			break
		}
	}
	return db, err
}

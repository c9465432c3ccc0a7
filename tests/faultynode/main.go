// Command faultynode runs a real validator that cheats, crashes or has a failing
// disk. It exists for tests: the fairbind command can be switched to none of it.
package main

import (
	"context"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/fairmempool"
	"github.com/fairbind/fairbind/internal/lab/testnet"
	"github.com/fairbind/fairbind/internal/state/store"
	"github.com/fairbind/fairbind/internal/validator/node"
)

func main() {
	home := flag.String("home", "", "the node's home")
	victim := flag.String("cheat", "", "cheat in every way, and censor the agent with this public `key`")
	part := flag.String("fail", "", "the `write` that fails after SIGUSR1: store, append or sync")
	corrupt := flag.String("corrupt", "", "of the nodes that share this `folder`, the first to be asked corrupts snapshot chunks")
	dieAt := flag.String("die-at", "", "exit at once after logging this `text`")
	slow := flag.Duration("slow", 0, "how much longer each sync of the store and the journal takes")
	flag.Parse()
	if err := run(*home, *victim, *corrupt, disk{part: *part, slow: *slow}, fatalLog(*dieAt)); err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
}

func run(home, victim, corrupt string, d disk, log fatalLog) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	broken, ignore := signal.NotifyContext(context.Background(), syscall.SIGUSR1)
	defer ignore()
	settings, err := config.LoadSettings(home, nil)
	if err != nil {
		return err
	}
	d.broken = broken.Done()
	build := func(opts abci.Options) (node.App, error) {
		opts.DB, opts.Journal = failingStore{opts.DB, d}, failingJournal{opts.Journal, d}
		app, err := node.Fair(opts)
		if corrupt != "" {
			app = corrupter{app, corrupt, home}
		}
		return app, err
	}
	if victim != "" {
		build = testnet.Cheats{Reorder: true, Lie: true, Hold: true, Censor: func(tx []byte) bool {
			c, err := authz.Parse(tx)
			return err == nil && hex.EncodeToString(c.Signer()) == victim
		}}.Wrap(build)
	}
	running, err := node.Start(node.Options{Settings: settings, Log: log, Build: build})
	if err != nil {
		return err
	}
	if _, err = fmt.Println("ready"); err == nil {
		select {
		case <-ctx.Done():
		case <-running.Done():
		}
	}
	return errors.Join(err, running.Stop())
}

type disk struct {
	part   string
	slow   time.Duration
	broken <-chan struct{}
}

func (d disk) try(part string, write func() error) error {
	select {
	case <-d.broken:
		if part == d.part {
			return syscall.EIO
		}
	default:
	}
	if part != "append" {
		time.Sleep(d.slow)
	}
	return write()
}

type failingStore struct {
	store.DB
	disk
}

func (s failingStore) Write(entries map[string][]byte) error {
	return s.try("store", func() error { return s.DB.Write(entries) })
}

type failingJournal struct {
	fairmempool.Journal
	disk
}

func (j failingJournal) Append(a ...fairmempool.Arrival) error {
	return j.try("append", func() error { return j.Journal.Append(a...) })
}

func (j failingJournal) Sync() error { return j.try("sync", j.Journal.Sync) }

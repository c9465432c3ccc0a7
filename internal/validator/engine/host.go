package engine

import (
	"context"
	"errors"

	"github.com/cometbft/cometbft/libs/log"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/config"
)

// A Host is the node around the engine: its settings, its log and its life cycle.
type Host struct {
	Settings *config.Settings
	Genesis  *cmttypes.GenesisDoc
	// Logger comes from Watch.
	Logger log.Logger
	// Healthy ends with the first fault, which is its cause.
	Healthy context.Context
	// Fail reports a fault, after which the node stops.
	Fail func(error)
	// Stopping is closed when the node begins to stop.
	Stopping <-chan struct{}
	// OnStop adds a cleanup. They run in reverse order.
	OnStop func(cleanup func() error)
}

// AppLog is for what an operator should see at the default log level.
func (h *Host) AppLog() log.Logger { return h.Logger.With("module", "app") }

// A SetupError is a mistake in a node's settings, genesis or keys, which no
// restart will mend.
type SetupError struct{ Err error }

func (e SetupError) Error() string { return e.Err.Error() }

func (e SetupError) Unwrap() error { return e.Err }

var (
	// ErrAborted means that a start was given up while it waited.
	ErrAborted = errors.New("the start was interrupted")
	// ErrPortInUse means that another process listens on one of a node's ports.
	ErrPortInUse = errors.New("port already in use")
	// ErrStopped answers a call that outlives its node.
	ErrStopped = errors.New("the node has stopped")
)

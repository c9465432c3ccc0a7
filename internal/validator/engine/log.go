// CometBFT tells only its log of some faults, and logs errors at every stop,
// however clean. This file relies on the text of those lines.

package engine

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/cometbft/cometbft/libs/log"
)

// Watch returns a logger that also stops the node at the faults that it is told of.
func (h *Host) Watch(logger log.Logger) log.Logger { return watchedLog{logger, h} }

// watchedLog notices a failed write to the WAL and a failed state sync, which
// only the log is told of.
type watchedLog struct {
	log.Logger
	host *Host
}

func (l watchedLog) With(keyvals ...any) log.Logger {
	return watchedLog{l.Logger.With(keyvals...), l.host}
}

func (l watchedLog) Error(msg string, keyvals ...any) {
	// CometBFT says these at every stop, however clean.
	if msg == "Error stopping pool" || msg == "Stopped accept routine, as transport is closed" {
		untilStop(l).Error(msg, keyvals...)
		return
	}
	l.Logger.Error(msg, keyvals...)
	for _, value := range keyvals {
		err, _ := value.(error)
		if err != nil && msg == "State sync failed" {
			l.host.Fail(fmt.Errorf(`state sync failed; run "fairbind validator sync" and start again: %w`, err))
		}
		if file, ok := errors.AsType[*fs.PathError](err); ok && (file.Op == "write" || file.Op == "sync") {
			l.host.Fail(fmt.Errorf("writing to disk: %w", file))
		}
	}
}

// untilStop drops the errors that CometBFT's listeners log as they are closed.
type untilStop struct {
	log.Logger
	host *Host
}

func (l untilStop) With(keyvals ...any) log.Logger {
	return untilStop{l.Logger.With(keyvals...), l.host}
}

func (l untilStop) Error(msg string, keyvals ...any) {
	select {
	case <-l.host.Stopping:
	default:
		l.Logger.Error(msg, keyvals...)
	}
}

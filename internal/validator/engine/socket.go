// CometBFT's socket server recovers from a panic in the application, and goes on
// serving. This file relies on the text of the error that it then logs.

package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"

	abciserver "github.com/cometbft/cometbft/abci/server"
	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"

	"github.com/fairbind/fairbind/internal/base/address"
)

// ServeABCI serves the application alone, to a CometBFT in another process.
func (h *Host) ServeABCI(app abcitypes.Application, at string) error {
	l, err := address.Parse(at)
	if err != nil {
		return SetupError{Err: err}
	}
	if !address.Loopback(at) {
		h.AppLog().Error("ABCI is not on loopback: whoever can connect to it decides this node's state", "address", at)
	}
	if l.Network == "unix" {
		removeDeadSocket(l.Address)
	}
	listener, err := new(net.ListenConfig).Listen(context.Background(), l.Network, l.Address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("%w: %s, the ABCI address", ErrPortInUse, l.Address)
	}
	if err != nil {
		return fmt.Errorf("serving ABCI: %w", err)
	}
	server := abciserver.NewSocketServerWithListener(listener, app)
	server.SetLogger(panicLog{untilStop{h.Logger.With("module", "abci-server"), h}, h})
	if err := server.Start(); err != nil {
		return errors.Join(err, listener.Close())
	}
	h.OnStop(server.Stop)
	return nil
}

// removeDeadSocket clears what a killed process left, and nothing else.
func removeDeadSocket(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	conn, err := new(net.Dialer).DialContext(context.Background(), "unix", path)
	if err == nil {
		_ = conn.Close() // nothing was written
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // if this fails, so does listening
	}
}

// panicLog notices a panic in the application. The socket server would log it,
// and go on serving from whatever state it left.
type panicLog struct {
	log.Logger
	host *Host
}

func (l panicLog) Error(msg string, keyvals ...any) {
	l.Logger.Error(msg, keyvals...)
	for _, value := range keyvals {
		if err, ok := value.(error); ok && strings.HasPrefix(err.Error(), "recovered from panic") {
			l.host.Fail(err)
		}
	}
}

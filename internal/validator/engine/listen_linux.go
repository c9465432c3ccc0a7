// This is the part of listen.go that relies on Linux, for SO_TIMESTAMPNS on TCP.

package engine

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// noteReceipts returns the listener as it is if the kernel cannot. Connections
// inherit the option, so it also covers bytes that come before Accept.
func noteReceipts(l *net.TCPListener) net.Listener {
	raw, err := l.SyscallConn()
	if err != nil {
		return l
	}
	var refused error
	err = raw.Control(func(fd uintptr) { refused = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1) })
	if err != nil || refused != nil {
		return l
	}
	return notingListener{l}
}

type notingListener struct{ *net.TCPListener }

func (l notingListener) Accept() (net.Conn, error) {
	conn, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &notingConn{Conn: conn, raw: raw}, nil
}

// timespecSize is that of the kernel's two 64-bit numbers.
const timespecSize = 16

type notingConn struct {
	net.Conn
	raw syscall.RawConn
	// latest is when the newest byte that has been read came in, in nanoseconds.
	latest atomic.Int64
	// control is used under raw's lock for reading.
	control [unix.SizeofCmsghdr + 2*timespecSize]byte
}

func (c *notingConn) LocalAddr() net.Addr { return receiver{c.Conn.LocalAddr(), c.receivedAt} }

func (c *notingConn) Read(data []byte) (n int, err error) {
	if len(data) == 0 {
		return 0, nil
	}
	var failed error
	err = c.raw.Read(func(fd uintptr) bool {
		var size int
		for failed = unix.EINTR; errors.Is(failed, unix.EINTR); {
			n, size, _, _, failed = unix.Recvmsg(int(fd), data, c.control[:], 0)
		}
		if failed == nil && n > 0 {
			c.latest.Store(max(c.latest.Load(), receipt(c.control[:size])))
		}
		return !errors.Is(failed, unix.EAGAIN)
	})
	if wrapped, ok := errors.AsType[*net.OpError](err); ok {
		err = wrapped.Err
	} else if err == nil && failed != nil {
		err = os.NewSyscallError("recvmsg", failed)
	}
	switch {
	case err != nil:
		return 0, &net.OpError{Op: "read", Net: "tcp", Source: c.Conn.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
	case n == 0:
		return 0, io.EOF
	}
	return n, nil
}

// receipt returns the kernel's time, or else the present.
func receipt(control []byte) int64 {
	if len(control) >= unix.SizeofCmsghdr {
		header, data, _, err := unix.ParseOneSocketControlMessage(control)
		if err == nil && header.Level == unix.SOL_SOCKET && header.Type == unix.SO_TIMESTAMPNS_NEW && len(data) == timespecSize {
			return int64(binary.NativeEndian.Uint64(data))*int64(time.Second) + int64(binary.NativeEndian.Uint64(data[8:]))
		}
	}
	return time.Now().UnixNano()
}

// receivedAt distrusts a connection that has had a segment out of order. The
// kernel gives the time of a read's last segment, so a sender could send the end
// of a request early, and choose the command before it once it has seen a rival.
func (c *notingConn) receivedAt() (at time.Time) {
	_ = c.raw.Control(func(fd uintptr) { // a closed connection has no time
		// A kernel that does not count such segments leaves the later Snd_wnd zero too.
		if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil && info.Rcv_ooopack == 0 && info.Snd_wnd > 0 {
			at = time.Unix(0, c.latest.Load())
		}
	})
	return at
}

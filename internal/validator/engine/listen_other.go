//go:build !linux

package engine

import "net"

// noteReceipts needs Linux. Elsewhere a command arrives when it has been read.
func noteReceipts(l *net.TCPListener) net.Listener { return l }

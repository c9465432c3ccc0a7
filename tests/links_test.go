package tests

import (
	"net"
	"slices"
	"sync"
	"testing"
)

// links carries all traffic between a cluster's validators, through one TCP
// proxy for each pair.
type links struct {
	// flowing is locked to delay all traffic without losing any.
	flowing sync.RWMutex

	mu     sync.Mutex
	groups [][]int
	open   map[net.Conn][2]int
}

func newLinks(t *testing.T) *links {
	l := &links{groups: [][]int{everyNode}, open: map[net.Conn][2]int{}}
	t.Cleanup(func() { l.partition() })
	return l
}

// partition lets nodes talk only within their group, and drops all other
// connections. A node in no group is alone.
func (l *links) partition(groups ...[]int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.groups = groups
	for conn, pair := range l.open {
		if !l.joined(pair) {
			_ = conn.Close() // the peer may have been first
			delete(l.open, conn)
		}
	}
}

func (l *links) heal() { l.partition(everyNode) }

func (l *links) joined(pair [2]int) bool {
	return slices.ContainsFunc(l.groups, func(g []int) bool { return slices.Contains(g, pair[0]) && slices.Contains(g, pair[1]) })
}

// delayed runs f while no validator hears from another.
func (l *links) delayed(f func()) {
	l.flowing.Lock()
	defer l.flowing.Unlock()
	f()
}

// proxy returns the address at which the first of a pair reaches the second.
func (l *links) proxy(t *testing.T, pair [2]int, target string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			go l.carry(in, pair, target)
		}
	}()
	return listener.Addr().String()
}

func (l *links) carry(in net.Conn, pair [2]int, target string) {
	defer func() { _ = in.Close() }() // a partition may have closed it
	l.mu.Lock()
	allowed := l.joined(pair)
	if allowed {
		l.open[in] = pair
	}
	l.mu.Unlock()
	if !allowed {
		return
	}
	if out, err := net.Dial("tcp", target); err == nil {
		go l.pump(in, out)
		l.pump(out, in)
	}
}

func (l *links) pump(to, from net.Conn) {
	defer func() { _ = to.Close() }() // this ends the other direction too
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		l.flowing.RLock()
		_, err = to.Write(buf[:n])
		l.flowing.RUnlock()
		if err != nil {
			return
		}
	}
}

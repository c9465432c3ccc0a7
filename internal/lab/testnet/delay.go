package testnet

import (
	"bytes"
	"context"
	"net"
	"strings"
	"sync"
	"time"
)

// Delays are proxies on loopback that make every link as long as a distant one.
type Delays struct {
	oneWay time.Duration
	ctx    context.Context
	stop   context.CancelFunc
	busy   sync.WaitGroup
}

// NewDelays returns links that hold each byte back, in both directions.
func NewDelays(oneWay time.Duration) *Delays {
	d := &Delays{oneWay: oneWay}
	d.ctx, d.stop = context.WithCancel(context.Background())
	return d
}

// Close ends every link.
func (d *Delays) Close() error {
	d.stop()
	d.busy.Wait()
	return nil
}

// Through takes an address that ends in HOST:PORT, such as a peer's or a URL, and
// returns the same behind a link.
func (d *Delays) Through(address string) (string, error) {
	listener, err := new(net.ListenConfig).Listen(d.ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	context.AfterFunc(d.ctx, func() { listener.Close() })
	prefix := address[:strings.LastIndexAny(address, "@/")+1]
	d.busy.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			d.busy.Go(func() { d.link(near, address[len(prefix):]) })
		}
	})
	return prefix + listener.Addr().String(), nil
}

func (d *Delays) link(near net.Conn, target string) {
	ctx, end := context.WithCancel(d.ctx)
	defer end()
	context.AfterFunc(ctx, func() { _ = near.Close() }) // nothing is lost that a peer would miss
	far, err := new(net.Dialer).DialContext(ctx, "tcp", target)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = far.Close() }) // likewise
	d.busy.Go(func() {
		d.carry(near, far)
		end()
	})
	d.carry(far, near)
}

func (d *Delays) carry(from, to net.Conn) {
	type packet struct {
		due  time.Time
		data []byte
	}
	onWire := make(chan packet, 1024)
	d.busy.Go(func() {
		defer close(onWire)
		buffer := make([]byte, 64<<10)
		for {
			n, err := from.Read(buffer)
			if onWire <- (packet{time.Now().Add(d.oneWay), bytes.Clone(buffer[:n])}); err != nil {
				return
			}
		}
	})
	for p := range onWire {
		time.Sleep(time.Until(p.due))
		if _, err := to.Write(p.data); err != nil {
			_ = from.Close() // which ends the reader
		}
	}
}

package gateway

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// probeEvery is how long one trial connection speaks for the upstream.
const probeEvery = time.Second

// A probe is what trial connections have shown. They send nothing.
type probe struct {
	mu sync.Mutex
	// at is when the last one ended, and reached how.
	at      time.Time
	reached bool
	// ended is nil unless one is under way.
	ended chan struct{}
}

// reachable tries a connection. Anyone may ask, so the result is shared, and no asker's
// hanging up can spoil it. If the context ends first, the one before counts.
func (u *upstream) reachable(ctx context.Context, log *slog.Logger) bool {
	p := &u.probe
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ended == nil && time.Since(p.at) >= probeEvery {
		p.ended = make(chan struct{})
		go u.try(context.WithoutCancel(ctx), log)
	}
	if ended := p.ended; ended != nil {
		p.mu.Unlock()
		select {
		case <-ended:
		case <-ctx.Done():
		}
		p.mu.Lock()
	}
	return p.reached
}

func (u *upstream) try(ctx context.Context, log *slog.Logger) {
	conn, err := u.dial(ctx)
	if err == nil {
		_ = conn.Close() // the upstream may have been first
	}
	p := &u.probe
	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil && (p.reached || p.at.IsZero()) {
		log.Error("cannot reach the upstream", "reason", err.Error())
	}
	close(p.ended)
	p.at, p.reached, p.ended = time.Now(), err == nil, nil
}

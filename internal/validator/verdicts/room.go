package verdicts

import (
	"context"

	"golang.org/x/sync/semaphore"
)

// A command holds its rivals back until it is checked, and anyone can send one that will
// fail. So only so many bytes of messages may wait for their checks, with each command as at
// least leastBytes. The next message then waits in the socket.
const (
	leastBytes = 1 << 10
	// Each stream has ownUnchecked to itself, so a quiet client waits for no flood.
	ownUnchecked = 16 << 10
	// Beyond that it may have maxUnchecked, of what all streams share.
	maxUnchecked, maxUncheckedInAll = 4 << 20, 16 << 20
)

// A room is what one stream may have unchecked.
type room struct{ own, more, shared *semaphore.Weighted }

func newRoom(shared *semaphore.Weighted) room {
	return room{semaphore.NewWeighted(ownUnchecked), semaphore.NewWeighted(maxUnchecked), shared}
}

// take waits until a message fits. Streams get the shared room in turn.
func (r room) take(ctx context.Context, bytes, commands int) (leave func(), err error) {
	weight := int64(max(bytes, max(commands, 1)*leastBytes))
	if r.own.TryAcquire(weight) {
		return func() { r.own.Release(weight) }, nil
	}
	if err := r.more.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	if err := r.shared.Acquire(ctx, weight); err != nil {
		r.more.Release(weight)
		return nil, err
	}
	return func() {
		r.shared.Release(weight)
		r.more.Release(weight)
	}, nil
}

package links

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// A set is asked for again once it is refreshAfter old, and is not used beyond
	// expireAfter. So no replaced key is honoured longer, whatever faulty nodes say.
	refreshAfter, expireAfter = 10 * time.Second, time.Minute
	// refreshGap is the rest between two askings, which any node can prompt.
	refreshGap = 250 * time.Millisecond
)

// A Keeper knows the current validators, with their powers and publisher keys.
// All its callers share one asking.
type Keeper struct {
	// Fetch returns the latest Governance fact, proven. It fails unless so many nodes
	// answer that one is correct, and then still returns the latest that any has proved.
	Fetch func(context.Context) (*pb.Governance, error)

	mu                sync.Mutex
	set               *pb.Governance
	err               error
	provedAt, askedAt time.Time
	// asking is closed when the asking under way has ended.
	asking chan struct{}
}

// Known returns the set if it is fresh enough, or nil, and never waits. It asks for
// a new one when due, or if someone has spoken of a sequence beyond its own. asked
// is then closed when the answer is in, and is otherwise nil.
func (k *Keeper) Known(sequence uint64) (set *pb.Governance, asked <-chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	age := time.Since(k.provedAt)
	if k.asking == nil && (age > refreshAfter || sequence > k.set.GetSequence()) {
		k.asking = make(chan struct{})
		go k.ask(time.Until(k.askedAt.Add(refreshGap)))
	}
	if age > expireAfter {
		return nil, k.asking
	}
	return k.set, k.asking
}

func (k *Keeper) ask(rest time.Duration) {
	time.Sleep(rest)
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	set, err := k.Fetch(ctx)
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.err, k.askedAt = err, time.Now(); set != nil && set.Sequence >= k.set.GetSequence() {
		// One node can prove that a set is replaced, and not that it is current.
		if k.set = set; err == nil {
			k.provedAt = k.askedAt
		}
	}
	close(k.asking)
	k.asking = nil
}

// Await is Known, but waits for one asking if the set is missing or behind.
func (k *Keeper) Await(ctx context.Context, sequence uint64) (*pb.Governance, error) {
	set, asked := k.Known(sequence)
	if set != nil && set.Sequence >= sequence {
		return set, nil
	}
	select {
	case <-asked:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if time.Since(k.provedAt) > expireAfter {
		return nil, cmp.Or(k.err, errors.New("the nodes know only older validators"))
	}
	return k.set, nil
}

package links

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fairbind/fairbind/internal/attest/proof"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// askTimeout is how long the nodes have to list their links.
	askTimeout = 5 * time.Second
	// askGap is the rest between two askings, which any stranger can prompt.
	askGap = 2 * time.Second
)

// A Follower verifies proofs that may lack the links to their validator set. It
// fetches those from nodes that it does not trust, and remembers where they lead.
type Follower struct {
	nodes []*rpc.Node
	trust atomic.Pointer[proof.Trust]

	asking  sync.Mutex
	askedAt time.Time
}

// NewFollower does not connect until a proof needs it.
func NewFollower(trust proof.Trust, urls []string) (*Follower, error) {
	f, web := new(Follower), rpc.NewHTTPClient()
	f.trust.Store(&trust)
	for _, url := range urls {
		n, err := rpc.NewNode(url, web)
		if err != nil {
			return nil, err
		}
		f.nodes = append(f.nodes, n)
	}
	return f, nil
}

// Check is proof.Trust.Check. After proof.ErrUntrusted, a later try may succeed.
// A proof under a known set never waits for a node.
func (f *Follower) Check(ctx context.Context, p *pb.Proof, key string, value []byte) (err error) {
	var tried *proof.Trust
	settled := func() bool {
		if trust := f.trust.Load(); trust != tried {
			_, err = trust.Check(p, key, value)
			tried = trust
		}
		return !errors.Is(err, proof.ErrUntrusted)
	}
	if settled() {
		return err
	}
	f.asking.Lock()
	defer f.asking.Unlock()
	if settled() || time.Since(f.askedAt) < askGap {
		return err
	}
	defer func() { f.askedAt = time.Now() }()
	// Were hanging up to end it, a stranger could waste every asking.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), askTimeout)
	defer cancel()
	answers, chainID := make(chan []Link, len(f.nodes)), tried.ChainID
	for _, n := range f.nodes {
		go func() {
			found, _ := Fetch(ctx, n, chainID) // another node may do better
			answers <- found
		}()
	}
	for range f.nodes {
		if f.learn(<-answers); settled() {
			break
		}
	}
	return err
}

func (f *Follower) learn(found []Link) {
	known := f.trust.Load()
	if trust := Extend(*known, found); len(trust.Sets) > len(known.Sets) {
		f.trust.Store(&trust)
	}
}

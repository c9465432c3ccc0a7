package authority

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/issuer"
)

const (
	// freshFor is how long a resource's totals serve before the chain is asked again.
	freshFor = 100 * time.Millisecond
	// catchUpFor is how long a request waits for the nodes to reach its height.
	catchUpFor = 2 * time.Second
)

// A mark is what the hidden state knows of one resource.
type mark struct {
	taken  uint64
	height int64
	at     time.Time
	// usedBy is the agent, in hex, whose use of a one-shot resource is proven.
	usedBy string
}

// usage follows the resources that agents ask about. Reading each when it is
// needed, rather than replaying the log, lets a new copy serve at once.
type usage struct {
	chain  *client.Client
	policy string
	asking singleflight.Group

	mu    sync.Mutex
	marks map[client.ID]mark
}

func newUsage(chain *client.Client, policy string) *usage {
	return &usage{chain: chain, policy: policy, marks: map[client.ID]mark{}}
}

func (u *usage) known(resource client.ID) mark {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.marks[resource]
}

// of returns a resource's mark, from the given height or later if the nodes
// get there in time.
func (u *usage) of(ctx context.Context, p issuer.Permission, height int64) (mark, error) {
	for start := time.Now(); ; {
		m := u.known(p.Resource)
		if (p.Capacity == 1 && m.usedBy != "") || (time.Since(m.at) < freshFor && (m.height >= height || time.Since(start) > catchUpFor)) {
			return m, nil
		}
		if m.at.After(start) {
			select {
			case <-ctx.Done():
				return m, ctx.Err()
			case <-time.After(10 * time.Millisecond):
			}
		}
		// singleflight's results are untyped, so the mark goes through the map.
		_, err, _ := u.asking.Do(p.Resource.String()+strconv.FormatBool(p.Capacity == 1), func() (any, error) {
			return nil, u.read(context.WithoutCancel(ctx), p)
		})
		if err != nil {
			return m, err
		}
	}
}

func (u *usage) read(ctx context.Context, p issuer.Permission) error {
	account, height, err := u.chain.Account(ctx, u.policy, p.Resource)
	if err != nil {
		return err
	}
	m := mark{taken: account.GetHeld() + account.GetUsed(), height: height}
	if p.Capacity == 1 && account.GetUsed() > 0 {
		_, r, err := u.chain.Fact(ctx, account.FirmFact)
		if err != nil && !errors.Is(err, client.ErrNotFound) {
			return err
		}
		if err == nil && r.Outcome == authz.Used && r.Policy == u.policy && r.Resource == p.Resource {
			m.usedBy = r.Agent
		}
	}
	m.at = time.Now()
	u.mu.Lock()
	defer u.mu.Unlock()
	u.marks[p.Resource] = m
	return nil
}

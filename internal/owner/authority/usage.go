package authority

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/remote/calendar"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

const (
	// freshFor is how long a resource's totals serve before the chain is asked again.
	freshFor = 100 * time.Millisecond
	// catchUpFor is how long a request waits for the nodes to reach its height.
	catchUpFor = 2 * time.Second
)

// A mark is what the hidden state knows of one resource.
type mark struct {
	totals *pb.Usage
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

// demands returns what is taken of each level, and who has used a one-shot resource.
func (u *usage) demands(ctx context.Context, p issuer.Permission, height int64) (demands []issuer.Demand, usedBy string, err error) {
	for _, l := range p.Levels {
		m, err := u.of(ctx, p, l, height)
		if err != nil {
			return nil, "", err
		}
		// After a refusal the chain's time is fresh, and counts whatever this clock says.
		now := m.totals.TimeMs
		if height == 0 {
			now = calendar.Now(m.totals)
		}
		if demands = append(demands, p.DemandAt(l, m.totals, now)); l.OneShot() {
			usedBy = m.usedBy
		}
	}
	return demands, usedBy, nil
}

// of returns a resource's mark, from the given height or later if the nodes
// get there in time.
func (u *usage) of(ctx context.Context, p issuer.Permission, l issuer.Level, height int64) (mark, error) {
	for start := time.Now(); ; {
		m := u.known(l.ID)
		if (l.OneShot() && m.usedBy != "") || (time.Since(m.at) < freshFor && (m.height >= height || time.Since(start) > catchUpFor)) {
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
		_, err, _ := u.asking.Do(fmt.Sprint(l.ID, l.OneShot(), p.Plain()), func() (any, error) {
			return nil, u.read(context.WithoutCancel(ctx), p, l)
		})
		if err != nil {
			return m, err
		}
	}
}

func (u *usage) read(ctx context.Context, p issuer.Permission, l issuer.Level) (err error) {
	var m mark
	if m.totals, m.height, err = p.Usage(ctx, u.chain, l); err != nil {
		return err
	}
	if l.OneShot() && m.totals.Lifetime.GetUsed() > 0 {
		if m.usedBy, err = u.user(ctx, l.ID); err != nil && !errors.Is(err, client.ErrNotFound) {
			return err
		}
	}
	m.at = time.Now()
	u.mu.Lock()
	defer u.mu.Unlock()
	u.marks[l.ID] = m
	return nil
}

// user returns the agent whose use of a one-shot resource is proven.
func (u *usage) user(ctx context.Context, resource client.ID) (string, error) {
	account, _, err := u.chain.Account(ctx, u.policy, resource)
	if err != nil {
		return "", err
	}
	key := account.GetFirmFact()
	if !strings.HasPrefix(key, authz.SettlementKey(nil)) {
		// A metered use is never firm.
		key = authz.SettlementKey(account.GetLatest())
	}
	_, r, err := u.chain.Fact(ctx, key)
	if err != nil || r.Outcome != authz.Used || r.Policy != u.policy || r.Resource != resource {
		return "", err
	}
	return r.Agent, nil
}

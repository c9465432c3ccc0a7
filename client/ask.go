package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// grace is how long the remaining nodes get once enough have answered.
const grace = 300 * time.Millisecond

type standing struct {
	*pb.Standing
	height int64
}

type answer interface{ *proven | standing | usage }

// ask puts a question to all nodes at once, and gathers the answers until one
// is final, all are in, or enough are and the grace has run out. Without any,
// the error is ErrNotFound only if enough nodes said that.
func ask[T answer](ctx context.Context, c *Client, final bool, question func(context.Context, node) (T, error)) ([]T, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	type reply struct {
		node  node
		value T
		err   error
	}
	replies := make(chan reply, len(c.nodes))
	for _, n := range c.nodes {
		go func() {
			value, err := question(ctx, n)
			replies <- reply{n, value, err}
		}()
	}
	var answers []T
	var failure error
	heard := 0
	for range c.nodes {
		r := <-replies
		switch {
		case r.err == nil && final:
			return []T{r.value}, nil
		case r.err == nil:
			answers = append(answers, r.value)
		case !errors.Is(r.err, ErrNotFound):
			if failure == nil || rpc.Unreached(failure) {
				failure = fmt.Errorf("%s: %w", r.node.URL, r.err)
			}
			continue
		}
		if !r.node.listed {
			continue
		}
		// More than two thirds hold a correct node that is nearly up to date.
		if heard++; heard == max(c.enough, c.listed*2/3+1) {
			defer time.AfterFunc(grace, cancel).Stop()
		}
	}
	switch {
	case len(answers) > 0:
		return answers, nil
	case heard >= c.enough:
		return nil, ErrNotFound
	}
	return nil, fmt.Errorf("too few nodes answered: %w", failure)
}

func (c *Client) anyFact(ctx context.Context, key string) (*proven, error) {
	found, err := ask(ctx, c, true, func(ctx context.Context, n node) (*proven, error) { return c.fact(ctx, n, key) })
	if err != nil {
		return nil, err
	}
	return found[0], nil
}

// Fact returns the fact under a key, such as authz.VerdictKey gives, with its
// verified receipt. The error is ErrNotFound if there is none.
func (c *Client) Fact(ctx context.Context, key string) (*pb.Fact, *Receipt, error) {
	p, err := c.anyFact(ctx, key)
	if err != nil {
		return nil, nil, err
	}
	return p.Fact, p.receipt, nil
}

// latest returns the newest fact of a series that any node can prove, and how many
// listed nodes have proved one.
func (c *Client) latest(ctx context.Context, series string, number func(*pb.Fact) (n uint64, ok bool)) (*proven, int, error) {
	var listed atomic.Int32
	found, err := ask(ctx, c, false, func(ctx context.Context, n node) (*proven, error) {
		p, err := c.query(ctx, n, rpc.PathLatest, series)
		// A node from before a series knows no fact of it.
		if rpc.Says(err, "the data must be") {
			return nil, ErrNotFound
		}
		if err != nil {
			return nil, err
		}
		if _, ok := number(p.Fact); !ok {
			return nil, fmt.Errorf("asked for the latest %s, the node answers with %q", series, p.receipt.Key)
		}
		if n.listed {
			listed.Add(1)
		}
		return p, nil
	})
	if err != nil {
		return nil, 0, err
	}
	return slices.MaxFunc(found, func(a, b *proven) int {
		x, _ := number(a.Fact)
		y, _ := number(b.Fact)
		return cmp.Compare(x, y)
	}), int(listed.Load()), nil
}

// Epoch returns a policy's current epoch with its verified receipt, or
// ErrNotFound. That no later one exists rests on the nodes' word.
func (c *Client) Epoch(ctx context.Context, policy string) (*pb.Epoch, *Receipt, error) {
	p, _, err := c.latest(ctx, "epoch/"+policy, func(f *pb.Fact) (uint64, bool) {
		return f.GetEpoch().GetNumber(), f.GetEpoch() != nil && f.GetEpoch().Policy == policy
	})
	if err != nil {
		return nil, nil, err
	}
	return p.GetEpoch(), p.receipt, nil
}

// Governance returns the current validators and registrars, as Epoch does.
func (c *Client) Governance(ctx context.Context) (*pb.Governance, error) {
	set, err := c.VouchedGovernance(ctx)
	if set == nil {
		return nil, err
	}
	return set, nil
}

// VouchedGovernance is Governance for a caller that will trust the keys in it. One
// faulty node can prove a set that has been replaced, so this fails unless more than
// a third of the nodes answer, and two if there are two. With that error it still
// returns the newest set that was proved.
func (c *Client) VouchedGovernance(ctx context.Context) (*pb.Governance, error) {
	p, answered, err := c.latest(ctx, "governance", func(f *pb.Fact) (uint64, bool) {
		return f.GetGovernance().GetSequence(), f.GetGovernance() != nil
	})
	if err != nil {
		return nil, err
	}
	if answered < c.enough {
		err = fmt.Errorf("too few nodes answered: %d name the validators, and %d must", answered, c.enough)
	}
	return p.GetGovernance(), err
}

// Charter returns the chain's protocol, its validators' names and its suspended
// policies, as Epoch does.
func (c *Client) Charter(ctx context.Context) (*pb.Charter, error) {
	p, _, err := c.latest(ctx, "charter", func(f *pb.Fact) (uint64, bool) { return f.GetCharter().GetNumber(), f.GetCharter() != nil })
	if errors.Is(err, ErrNotFound) {
		return &pb.Charter{Protocol: 1, Since: 1}, nil
	}
	if err != nil {
		return nil, err
	}
	return p.GetCharter(), nil
}

// standings returns what the nodes say of a holder, unproven, newest first.
func (c *Client) standings(ctx context.Context, holder *pb.Holder) ([]standing, error) {
	all, err := ask(ctx, c, false, func(ctx context.Context, n node) (standing, error) {
		answer, err := n.Query(ctx, rpc.Query{Path: rpc.PathStanding, Data: wire.Encode(holder)})
		if err != nil {
			return standing{}, err
		}
		s := standing{new(pb.Standing), answer.Height}
		if len(answer.Value) > maxStandingBytes || s.Unmarshal(answer.Value) != nil {
			return standing{}, errors.New("the node's answer is not a standing")
		}
		return s, nil
	})
	slices.SortStableFunc(all, func(a, b standing) int { return cmp.Compare(b.height, a.height) })
	return all, err
}

const maxStandingBytes = 4096

package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
	"github.com/fairbind/fairbind/internal/remote/calendar"
)

// addParent reads NAME=N. A name may hold "=" itself.
func (f grantFlags) addParent(text string) (err error) {
	at := strings.LastIndexByte(text, '=')
	if at < 0 {
		return errors.New("it is not a budget's name and a number, as in team=5000")
	}
	f.parents[policyfile.Normalize(text[:at])], err = parseAmount(text[at+1:])
	return err
}

// ceilings returns those that the flags choose, and a step for each other level.
func (c *cli) ceilings(ctx context.Context, chain *client.Client, p issuer.Permission, f grantFlags) ([]uint64, error) {
	chosen, demands := []uint64{f.ceiling}, make([]issuer.Demand, len(p.Levels))
	for _, name := range slices.Sorted(maps.Keys(f.parents)) {
		if !slices.ContainsFunc(p.Levels[1:], func(l issuer.Level) bool { return l.Name == name }) {
			return nil, badInput(fmt.Errorf("--parent-ceiling names %q, which resource %q does not lie within", name, p.Levels[0].Name))
		}
	}
	for i, l := range p.Levels {
		if i > 0 {
			chosen = append(chosen, f.parents[l.Name])
		}
		if chosen[i] != 0 {
			continue
		}
		u, _, err := p.Usage(ctx, chain, l)
		if err != nil {
			return nil, err
		}
		demands[i] = p.DemandAt(l, u, calendar.Now(u))
	}
	ceilings, full := p.Ceilings(demands, max(f.amount, 1))
	if full != nil && f.amount > 0 {
		d, l, whose := demands[full.Level], p.Levels[full.Level], ""
		if full.Level > 0 {
			whose = fmt.Sprintf(" in %q", l.Name)
		}
		c.warn(fmt.Sprintf("--amount %d does not fit%s: %d of the capacity of %d are taken", f.amount, whose, d.GetHeld()+d.GetUsed(), l.Capacity))
	}
	for i, l := range p.Levels {
		flag := fmt.Sprintf("--ceiling %d", l.Capacity)
		if i > 0 {
			flag = fmt.Sprintf("--parent-ceiling %q", fmt.Sprint(l.Name, "=", l.Capacity))
		}
		if chosen[i] != 0 {
			ceilings[i] = chosen[i]
		} else if ceilings[i] < l.Capacity && f.authority == "" {
			c.warn(fmt.Sprintf("to hide the capacity of %d, this grant stops once all agents have taken %d, and cannot be renewed; "+
				"%s allows all of it and shows it on chain, and --authority URL renews it step by step", l.Capacity, ceilings[i], flag))
		}
	}
	return ceilings, nil
}

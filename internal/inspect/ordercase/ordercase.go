// Package ordercase runs the ordering rule on a case written in JSON, in the
// form of the test vectors.
package ordercase

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/fairbind/fairbind/fairmempool"
)

// Limits on a case. They admit a full waiting list of 16 validators.
const (
	// MaxBytes limits the JSON text.
	MaxBytes = 32 << 20
	// MaxCommands limits the commands.
	MaxCommands = 1 << 16
	// MaxReports limits the reports.
	MaxReports = 1024
	// MaxKeys limits one command's keys, exclusive and shared together.
	MaxKeys = 64
)

// A Result names commands by id. It marshals as a vector's "want", with empty
// arrays rather than null.
type Result struct {
	Execute []string   `json:"execute"`
	Batches [][]string `json:"batches"`
}

// Run orders the case in data, which is a vector's "case" object or the whole
// vector. A report abstains if its "arrivals" or "held" is missing or has the
// wrong length.
func Run(data []byte) (Result, error) {
	c, err := decode(data)
	if err != nil {
		return Result{}, err
	}
	if c.TotalPower <= 0 {
		return Result{}, errors.New("total_power must be given and positive")
	}
	commands, err := c.commands()
	if err != nil {
		return Result{}, err
	}
	reports, err := c.reports()
	if err != nil {
		return Result{}, err
	}
	ordering := fairmempool.Order(c.TotalPower, commands, reports)

	ids := func(indexes []int) []string {
		out := make([]string, len(indexes))
		for i, index := range indexes {
			out[i] = commands[index].ID
		}
		return out
	}
	result := Result{Execute: ids(ordering.Execute), Batches: make([][]string, len(ordering.Batches))}
	for i, batch := range ordering.Batches {
		result.Batches[i] = ids(batch)
	}
	return result, nil
}

func (c *jsonCase) commands() ([]*fairmempool.Command, error) {
	if len(c.Commands) > MaxCommands {
		return nil, fmt.Errorf("the case has %d commands, the limit is %d", len(c.Commands), MaxCommands)
	}
	commands := make([]*fairmempool.Command, len(c.Commands))
	seen := make(map[string]int, len(c.Commands))
	for i, command := range c.Commands {
		if command.ID == "" {
			return nil, fmt.Errorf("commands[%d]: id is missing or empty", i)
		}
		if first, ok := seen[command.ID]; ok {
			return nil, fmt.Errorf("commands[%d]: duplicate id %.80q, as in commands[%d]", i, command.ID, first)
		}
		seen[command.ID] = i
		if n := len(command.Exclusive) + len(command.Shared); n > MaxKeys {
			return nil, fmt.Errorf("commands[%d]: has %d keys, the limit is %d", i, n, MaxKeys)
		}
		exclusive, exclusiveErr := values("exclusive", command.Exclusive)
		shared, sharedErr := values("shared", command.Shared)
		if err := cmp.Or(exclusiveErr, sharedErr); err != nil {
			return nil, fmt.Errorf("commands[%d]: %w", i, err)
		}
		commands[i] = &fairmempool.Command{ID: command.ID, Exclusive: exclusive, Shared: shared}
	}
	return commands, nil
}

func (c *jsonCase) reports() ([]fairmempool.Report, error) {
	if len(c.Reports) > MaxReports {
		return nil, fmt.Errorf("the case has %d reports, the limit is %d", len(c.Reports), MaxReports)
	}
	reports := make([]fairmempool.Report, len(c.Reports))
	left := c.TotalPower // counting down cannot overflow
	for i, report := range c.Reports {
		if report.Power <= 0 {
			return nil, fmt.Errorf("reports[%d]: power must be given and positive", i)
		}
		if left -= report.Power; left < 0 {
			return nil, fmt.Errorf("reports[%d]: the reports hold more than the total_power of %d", i, c.TotalPower)
		}
		arrivals, arrivalsErr := values("arrivals", report.Arrivals)
		held, heldErr := values("held", report.Held)
		if err := cmp.Or(arrivalsErr, heldErr); err != nil {
			return nil, fmt.Errorf("reports[%d]: %w", i, err)
		}
		reports[i] = fairmempool.Report{Power: report.Power, Arrivals: arrivals, Held: held}
	}
	return reports, nil
}

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/userfile"
)

var hints = map[authz.Outcome]string{
	authz.StaleWitness:  "ask the owner for a new grant",
	authz.BadWitness:    "check that the grant is this key's, or ask the owner for a new one",
	authz.NoReservation: `reserve first, or do both with "fairbind reserve --use"`,
	authz.Expired:       "reserve again",
}

const higherCeiling = "if the capacity is hidden, the owner can make a new grant with a higher --ceiling"

func perText(per string) string {
	if per == "" {
		return ""
	}
	return " per " + per
}

// costText shows a charge of nothing too.
func costText(outcome authz.Outcome, cost uint64) string {
	if outcome != authz.Charged {
		return ""
	}
	return fmt.Sprint(cost)
}

// outcomeError is nil for a success.
func outcomeError(r client.Result) error {
	if r.Outcome.OK() {
		return nil
	}
	e := refused(fmt.Errorf("%s: %s", r.Outcome, r.Reason)).withHint(hints[r.Outcome])
	if r.Outcome == authz.Unknown {
		e.code, e.hint = exitUnknown, `if you have the command, "fairbind submit" settles it; "fairbind status GRANT" shows the resource`
	}
	if r.Signed != "" {
		e.hint = fmt.Sprintf(`ask with "fairbind status %s", or send the same command again with "fairbind submit TX_BASE64"; a new one could spend twice`, r.Tx)
	}
	return e
}

func resultText(r client.Result) string {
	outcome := r.Outcome.String()
	if r.Repeat {
		outcome += " (already, by the command below)"
	}
	var amount string
	if r.Amount > 1 {
		amount = shown(r.Amount)
	}
	height, cause := shown(r.Height), ""
	if r.Cause != (client.ID{}) {
		height, cause = "", fmt.Sprintf("%s, at height %d", r.Cause, r.Height)
	}
	return fields("outcome", outcome, "tx", shown(r.Tx), "height", height, "cause", cause, "amount", amount,
		"cost", costText(r.Outcome, r.Cost), "lapses", r.Deadline, "tx_base64", r.Signed)
}

// report prints a result, and saves its receipt if asked and it is a success.
func (c *cli) report(r client.Result, receiptPath string) error {
	return c.reportWith(r, client.Result{}, receiptPath)
}

// reportEarlier is report for a command whose reservation may have ended since.
func (c *cli) reportEarlier(ctx context.Context, chain *client.Client, r client.Result, receiptPath string) error {
	now, err := chain.Fate(ctx, r)
	if err == nil && r.Outcome == authz.Reserved && now.Outcome == authz.Used {
		now, err = chain.Fate(ctx, now)
	}
	if err != nil {
		c.warn("the reservation may have been used or charged since: " + err.Error())
	}
	if now.Outcome == r.Outcome {
		return c.report(r, receiptPath)
	}
	return c.reportWith(r, now, receiptPath)
}

func (c *cli) reportWith(r, since client.Result, receiptPath string) error {
	out := struct {
		client.Result
		Since authz.Outcome `json:"since,omitzero"`
		// Cost hides the result's, so that a charge of 0 shows.
		Cost   *uint64   `json:"cost,omitzero"`
		Charge client.ID `json:"charge,omitzero"`
	}{Result: r, Since: since.Outcome}
	if r.Outcome == authz.Charged {
		out.Cost = &r.Cost
	} else if since.Outcome == authz.Charged {
		out.Cost, out.Charge = &since.Cost, since.Tx
	}
	text := resultText(r) + fields("since then", shown(since.Outcome), "cost", costText(since.Outcome, since.Cost), "charge", shown(out.Charge))
	if err := emit(c, out, text); err != nil {
		return err
	}
	if !r.Outcome.OK() {
		return outcomeError(r)
	}
	if err := saveReceipt(receiptPath, r.Receipt); err != nil {
		return &exitError{exitFailure, err, fmt.Sprintf(`the command succeeded; get its receipt with "fairbind status %s --receipt FILE"`, r.Tx)}
	}
	return nil
}

func saveReceipt(path string, r *client.Receipt) error {
	if path == "" {
		return nil
	}
	return userfile.Replace(path, r.Encode(), 0o644)
}

// checkReceiptPath runs before anything is sent, so that a bad path spends
// nothing.
func (c *cli) checkReceiptPath(path string) error {
	if c.savesReceipt = path != ""; !c.savesReceipt {
		return nil
	}
	return checkOutput(path, "a receipt", func(old []byte) bool {
		_, err := client.ParseReceipt(old)
		return err == nil
	})
}

// checkOutput refuses a path that cannot be written, or that holds something
// which writing would lose.
func checkOutput(path, what string, replaceable func(old []byte) bool) error {
	old, err := userfile.Read(path, 16<<20)
	if !errors.Is(err, fs.ErrNotExist) && (err != nil || (len(bytes.TrimSpace(old)) > 0 && !replaceable(old))) {
		return badInput(fmt.Errorf("%s exists and is not %s, so it is left alone", path, what)).withHint("name another file, or remove this one")
	}
	probe, err := os.CreateTemp(filepath.Dir(path), ".fairbind-")
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return badInput(fmt.Errorf("cannot write %s: %w", path, e.Err))
	}
	if err != nil {
		return err
	}
	return errors.Join(probe.Close(), os.Remove(probe.Name()))
}

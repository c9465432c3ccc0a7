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
	return fields("outcome", outcome, "tx", shown(r.Tx), "height", height, "cause", cause, "amount", amount, "lapses", r.Deadline,
		"tx_base64", r.Signed)
}

// report prints a result, and saves its receipt if asked and it is a success.
func (c *cli) report(r client.Result, receiptPath string) error {
	return c.reportWith(r, authz.Unknown, receiptPath)
}

// reportEarlier is report for a command whose reservation may have ended since.
func (c *cli) reportEarlier(ctx context.Context, chain *client.Client, r client.Result, receiptPath string) error {
	now, err := chain.Fate(ctx, r)
	if err != nil {
		c.warn("the reservation may have been used since: " + err.Error())
	}
	if now.Outcome == r.Outcome {
		return c.report(r, receiptPath)
	}
	return c.reportWith(r, now.Outcome, receiptPath)
}

func (c *cli) reportWith(r client.Result, since authz.Outcome, receiptPath string) error {
	if err := emit(c, struct {
		client.Result
		Since authz.Outcome `json:"since,omitzero"`
	}{r, since}, resultText(r)+fields("since then", shown(since))); err != nil {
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

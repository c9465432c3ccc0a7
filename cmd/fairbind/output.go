package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"github.com/fairbind/fairbind/internal/base/address"
)

// Exit codes, on which scripts depend.
const (
	exitFailure  = 1
	exitBadInput = 2
	exitRefused  = 3
	exitUnknown  = 4
)

// An exitError ends the program with a code other than exitFailure, or a hint.
type exitError struct {
	code int
	err  error
	hint string
}

func (e *exitError) Error() string { return e.err.Error() }
func (e *exitError) Unwrap() error { return e.err }

func (e *exitError) withHint(hint string) *exitError {
	e.hint = hint
	return e
}

func badInput(err error) *exitError { return &exitError{code: exitBadInput, err: err} }
func refused(err error) *exitError  { return &exitError{code: exitRefused, err: err} }

// emit prints a command's one result: value with --json, or else text.
func emit[T any](c *cli, value T, text string) error {
	c.emitted = true
	if !c.json {
		_, err := fmt.Fprint(c.stdout, text)
		return err
	}
	enc := json.NewEncoder(c.stdout)
	enc.SetEscapeHTML(false)
	return enc.Encode(value)
}

// progress goes to stderr, where a failure to write is no reason to stop.
func (c *cli) progress(line string) { _, _ = fmt.Fprintln(c.stderr, line) }

func (c *cli) warn(lines ...string) {
	for _, line := range lines {
		c.progress("warning: " + plain(line))
	}
}

// scrubbed hides the password in any URL that a message or a library's log repeats.
type scrubbed struct{ out io.Writer }

func (s scrubbed) Write(text []byte) (int, error) {
	if !bytes.Contains(text, []byte("@")) {
		return s.out.Write(text)
	}
	_, err := io.WriteString(s.out, address.Scrub(string(text)))
	return len(text), err
}

func (c *cli) exit(err error) int {
	if err == nil {
		return 0
	}
	e, ok := errors.AsType[*exitError](err)
	if !ok {
		e = &exitError{code: exitFailure}
	}
	c.progress("error: " + plain(err.Error()))
	if e.hint != "" {
		c.progress("hint: " + e.hint)
	}
	if c.json && !c.emitted {
		_ = emit(c, struct {
			Error string `json:"error"`
			Hint  string `json:"hint,omitzero"`
		}{address.Scrub(err.Error()), e.hint}, "")
	}
	return e.code
}

// plain keeps text from a file or a node from steering the terminal.
func plain(text string) string {
	return strings.Map(func(r rune) rune {
		if r != '\n' && !unicode.IsGraphic(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}

// wantsJSON is for a command line that did not parse.
func wantsJSON(args []string) bool {
	return slices.Contains(args, "--json") || slices.Contains(args, "--json=true")
}

// fields lays out pairs of name and value, and leaves out empty values.
func fields(pairs ...string) string {
	var out strings.Builder
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			fmt.Fprintf(&out, "%-12s %s\n", pair[0], plain(pair[1]))
		}
	}
	return out.String()
}

// shown is empty for a zero value.
func shown[T comparable](value T) string {
	var zero T
	if value == zero {
		return ""
	}
	return fmt.Sprint(value)
}

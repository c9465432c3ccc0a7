package userfile

import (
	"bytes"
	"errors"
	"fmt"
)

// A LineError is a mistake on one line of a file.
type LineError struct {
	Line int // from 1
	Err  error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }
func (e *LineError) Unwrap() error { return e.Err }

// InFile names the file that err was found in, as editors expect it:
// "ops.yaml:12: ..." for a [LineError], and "ops.yaml: ..." otherwise.
func InFile(name string, err error) error {
	if e, ok := errors.AsType[*LineError](err); ok {
		return fmt.Errorf("%s:%d: %w", name, e.Line, e.Err)
	}
	return fmt.Errorf("%s: %w", name, err)
}

// errorAfter reports err on the line where the text before it ends.
func errorAfter(before []byte, err error) error {
	return &LineError{Line: 1 + bytes.Count(toLF(before), []byte("\n")), Err: err}
}

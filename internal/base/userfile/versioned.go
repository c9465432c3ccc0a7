package userfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// DecodeJSON reads an object whose "format" is at most newest into the struct
// v, and refuses unknown and repeated keys.
func DecodeJSON[T any](data []byte, newest int, v *T) error {
	if err := CheckJSON(data); err != nil {
		return err
	}
	// The format is read alone, as a newer one may change every other field.
	var header struct {
		Format int `json:"format"`
	}
	if json.Unmarshal(data, &header) != nil || header.Format < 1 {
		return errors.New(`it has no valid "format"`)
	}
	if header.Format > newest {
		return fmt.Errorf("it has format %d, and this version reads up to %d: upgrade fairbind", header.Format, newest)
	}
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.DisallowUnknownFields()
	err := dec.Decode(v)
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return errorAfter(data[:e.Offset], fmt.Errorf("%q cannot be this %s", e.Field, e.Value))
	}
	if err != nil {
		return errors.New(strings.TrimPrefix(err.Error(), "json: "))
	}
	return nil
}

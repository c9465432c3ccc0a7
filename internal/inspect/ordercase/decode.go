package ordercase

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"unicode/utf8"
)

// A jsonCase has pointers in its lists because encoding/json would otherwise
// read a null as a stamp of zero, or as a key with an empty name.
type jsonCase struct {
	TotalPower int64 `json:"total_power"`
	Commands   []struct {
		ID        string    `json:"id"`
		Exclusive []*string `json:"exclusive"`
		Shared    []*string `json:"shared"`
	} `json:"commands"`
	Reports []struct {
		Power    int64    `json:"power"`
		Arrivals []*int64 `json:"arrivals"`
		Held     []*bool  `json:"held"`
	} `json:"reports"`
}

type jsonVector struct {
	Name string          `json:"name"`
	Case jsonCase        `json:"case"`
	Want json.RawMessage `json:"want"`
}

func decode(data []byte) (*jsonCase, error) {
	if len(data) > MaxBytes {
		return nil, fmt.Errorf("the case is larger than the limit of %d bytes", MaxBytes)
	}
	// The decoder would replace bad bytes, and so change how ids compare.
	if !utf8.Valid(data) {
		return nil, errors.New("the case is not valid UTF-8")
	}
	var vector jsonVector
	var err error
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if isVector(data) {
		err = decoder.Decode(&vector)
	} else {
		err = decoder.Decode(&vector.Case)
	}
	if err != nil {
		return nil, explain(err)
	}
	end := decoder.InputOffset()
	if _, err := decoder.Token(); err != io.EOF {
		return nil, fmt.Errorf("trailing data after byte %d: give one case at a time", end)
	}
	return &vector.Case, nil
}

// isVector reports whether data starts with an object that has a "case" field.
func isVector(data []byte) bool {
	var probe struct {
		Case json.RawMessage `json:"case"`
	}
	return json.NewDecoder(bytes.NewReader(data)).Decode(&probe) == nil && probe.Case != nil
}

// explain rewords a decoding error for someone who has not read the Go types.
func explain(err error) error {
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("invalid JSON at byte %d: %w", syntax.Offset, err)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		field := wrong.Field
		if field == "" {
			field = "the case"
		}
		return fmt.Errorf("%s: got %.80s, want %s", field, wrong.Value, kindNames[wrong.Type.Kind()])
	}
	switch {
	case errors.Is(err, io.EOF):
		return errors.New("the case is empty")
	case errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("invalid JSON: the case ends too soon")
	}
	return errors.New(strings.TrimPrefix(err.Error(), "json: "))
}

var kindNames = map[reflect.Kind]string{
	reflect.Bool:   "true or false",
	reflect.Int64:  "a 64-bit integer",
	reflect.String: "a string",
	reflect.Slice:  "an array",
	reflect.Struct: "an object",
}

// values returns a list's elements, and refuses a null among them.
func values[T string | int64 | bool](field string, list []*T) ([]T, error) {
	out := make([]T, len(list))
	for i, p := range list {
		if p == nil {
			return nil, fmt.Errorf("%s[%d] is null", field, i)
		}
		out[i] = *p
	}
	return out, nil
}

package userfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// MaxJSONDepth is how deep [CheckJSON] lets arrays and objects nest.
const MaxJSONDepth = 64

// CheckJSON reports, as a [LineError], why data is not exactly one JSON value
// with a single reading. Of two keys that differ at most in case,
// encoding/json silently keeps the last, while a person checking the file may
// see only the first.
func CheckJSON(data []byte) error {
	if err := checkUTF8(data); err != nil {
		return err
	}
	if len(bytes.TrimSpace(data)) == 0 {
		return &LineError{Line: 1, Err: errors.New("empty input, expected JSON")}
	}
	if err := json.Unmarshal(data, new(json.RawMessage)); err != nil {
		var offset int64
		if e, ok := errors.AsType[*json.SyntaxError](err); ok {
			offset = max(e.Offset-1, 0)
		}
		return errorAfter(data[:offset], fmt.Errorf("invalid JSON: %w%s", err, syntaxHint(data[:offset], data[offset:])))
	}
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.UseNumber()
	if err := checkValue(dec, 0); err != nil {
		return errorAfter(data[:dec.InputOffset()], err)
	}
	return nil
}

// syntaxHint names the habits from other formats that JSON does not allow.
func syntaxHint(before, rest []byte) string {
	starts := func(prefix string) bool { return bytes.HasPrefix(rest, []byte(prefix)) }
	switch {
	case starts("//"), starts("/*"), starts("#"):
		return "; JSON has no comments"
	case starts("```"):
		return "; remove the Markdown code fence"
	case (starts("}") || starts("]")) && bytes.HasSuffix(bytes.TrimSpace(before), []byte(",")):
		return "; remove the comma before it"
	}
	return ""
}

func checkValue(dec *json.Decoder, depth int) error {
	token, err := dec.Token()
	if err != nil {
		return err
	}
	open, ok := token.(json.Delim)
	if !ok {
		return nil
	}
	if depth == MaxJSONDepth {
		return fmt.Errorf("nested deeper than the limit of %d levels", MaxJSONDepth)
	}
	seen := map[string]string{}
	for dec.More() {
		if open == '{' {
			if err := checkKey(dec, seen); err != nil {
				return err
			}
		}
		if err := checkValue(dec, depth+1); err != nil {
			return err
		}
	}
	_, err = dec.Token()
	return err
}

// checkKey reads a key and adds it to seen, which maps folded keys to their
// first spelling.
func checkKey(dec *json.Decoder, seen map[string]string) error {
	token, err := dec.Token()
	if err != nil {
		return err
	}
	key, _ := token.(string)
	folded := strings.Map(foldCase, key)
	first, repeated := seen[folded]
	switch {
	case repeated && first == key:
		return fmt.Errorf("duplicate key %.80q", key)
	case repeated:
		return fmt.Errorf("duplicate key %.80q: it differs from %.80q only in case", key, first)
	}
	seen[folded] = key
	return nil
}

// foldCase maps r to the least rune that strings.EqualFold equates with it.
func foldCase(r rune) rune {
	least := r
	for c := unicode.SimpleFold(r); c != r; c = unicode.SimpleFold(c) {
		least = min(least, c)
	}
	return least
}

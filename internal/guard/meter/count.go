package meter

import (
	"encoding/json"
	"errors"
	"math"
	"strconv"

	"github.com/fairbind/fairbind/internal/remote/llmapi"
)

// A count is a number in a report of usage. Null leaves it as it was.
type count struct {
	n   uint64
	set bool
}

var (
	errCount   = errors.New("a count is not a whole number from 0 to 2^40")
	errForm    = errors.New("it does not have the form that the API documents")
	errNoCount = errors.New("it lacks the count of input or of output")
	errCached  = errors.New("it has more cached tokens than input")
)

func (c *count) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	n, err := strconv.ParseFloat(string(data), 64)
	if err != nil || n < 0 || n > llmapi.MaxTokens || n != math.Trunc(n) {
		return errCount
	}
	*c = count{uint64(n), true}
	return nil
}

// decode quotes nothing from the answer in its error.
func decode[T any](data []byte, into *T) error {
	err := json.Unmarshal(data, into)
	if err != nil && !errors.Is(err, errCount) {
		return errForm
	}
	return err
}

// carve moves up to n tokens from a broad kind, which includes them, to their own.
func carve(tokens llmapi.Tokens, from, to llmapi.Kind, n uint64) {
	if n = min(n, tokens[from]); n > 0 {
		tokens[from] -= n
		tokens[to] += n
	}
}

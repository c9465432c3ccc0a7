// Package spelling reads numbers, durations and names as people and their tools
// write them, wherever the form has one meaning.
package spelling

import (
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

var (
	// A leading zero is octal to some readers.
	digits = regexp.MustCompile(`^(0|-?[1-9][0-9]*(_[0-9]+)*)$`)
	// "1.000" is a thousand in some countries, so three decimals need an exponent.
	float = regexp.MustCompile(`^-?[1-9][0-9]{0,30}(\.0{1,2}|\.0{4,30}|(\.[0-9]{1,30})?[eE]\+?[0-9]{1,2})$`)
)

// Whole reads a whole number: 1000, 1_000, or 1e+03 and 1000.0, as programs that
// hold every number as a float write it. It never rounds.
func Whole(text string) (n int64, ok bool) {
	if digits.MatchString(text) {
		n, err := strconv.ParseInt(strings.ReplaceAll(text, "_", ""), 10, 64)
		return n, err == nil
	}
	if !float.MatchString(text) {
		return 0, false
	}
	exact, ok := new(big.Rat).SetString(text)
	if !ok || !exact.IsInt() || !exact.Num().IsInt64() {
		return 0, false
	}
	return exact.Num().Int64(), true
}

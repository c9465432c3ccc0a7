package spelling

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Dollar is how many units make $1.
const Dollar = 1_000_000

var dollars = regexp.MustCompile(`^\$(0|[1-9][0-9]*(?:_[0-9]+)*)(?:\.([0-9]+))?$`)

// Dollars reads $50, $0.25 or $1_000 as millionths of a dollar. It never rounds.
func Dollars(text string) (int64, error) {
	parts := dollars.FindStringSubmatch(text)
	if parts == nil {
		return 0, errors.New("write dollars as in $50, $0.25 or $1_000, with no comma, space, suffix or leading zero")
	}
	whole, fraction := parts[1], strings.TrimRight(parts[2], "0")
	switch {
	case len(parts[2]) == 3 && whole != "0" && len(whole) <= 3:
		return 0, fmt.Errorf("a point before three digits marks thousands in some countries; write $%s.%s0 or $%[1]s_%[2]s", whole, parts[2])
	case len(fraction) > 6:
		return 0, errors.New("the smallest unit is $0.000001")
	}
	n, err := strconv.ParseInt(strings.ReplaceAll(whole, "_", "")+(fraction + "000000")[:6], 10, 64)
	if err != nil {
		return 0, fmt.Errorf("it is over %s", InDollars(math.MaxInt64))
	}
	return n, nil
}

// InDollars writes units exactly, in a form that Dollars reads.
func InDollars(units uint64) string {
	fraction := strings.TrimRight(fmt.Sprintf("%06d", units%Dollar), "0")
	for len(fraction) < 2 || len(fraction) == 3 {
		fraction += "0"
	}
	return fmt.Sprintf("$%d.%s", units/Dollar, fraction)
}

// Amount writes units in dollars, or as a plain number.
func Amount(units uint64, inDollars bool) string {
	if inDollars {
		return InDollars(units)
	}
	return strconv.FormatUint(units, 10)
}

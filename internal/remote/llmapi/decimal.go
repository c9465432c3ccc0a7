package llmapi

import (
	"fmt"
	"math/big"
	"regexp"

	"github.com/fairbind/fairbind/authz"
)

// A Decimal is an exact number that is not negative. The zero value is 0, and
// no method changes one. In JSON it is a string, such as "0.075".
type Decimal struct{ rat *big.Rat }

// maxDecimals is more than a float, printed in full, has for any real price.
const maxDecimals = 60

var (
	decimalForm = regexp.MustCompile(`^[0-9]{1,40}(\.[0-9]{1,60})?([eE][-+]?0?[0-9]{1,2})?$`)
	maxDecimal  = Whole(1e15).Times(Whole(1e15))
)

// ParseDecimal reads a number as JSON writes it, up to 1e30.
func ParseDecimal(text string) (Decimal, error) {
	if decimalForm.MatchString(text) {
		if rat, ok := new(big.Rat).SetString(text); ok {
			if places, _ := rat.FloatPrec(); places <= maxDecimals && rat.Cmp(maxDecimal.rat) <= 0 {
				return Decimal{rat}, nil
			}
		}
	}
	return Decimal{}, fmt.Errorf("%.40q is not a number from 0 to 1e30 with at most %d decimals, such as 0.0000025 or 2.5e-6", text, maxDecimals)
}

// Whole returns n as a Decimal.
func Whole(n uint64) Decimal { return Decimal{new(big.Rat).SetUint64(n)} }

func (d Decimal) value() *big.Rat {
	if d.rat == nil {
		return new(big.Rat)
	}
	return d.rat
}

// Times returns the product.
func (d Decimal) Times(e Decimal) Decimal { return Decimal{new(big.Rat).Mul(d.value(), e.value())} }

// plus returns d and n times the rate.
func (d Decimal) plus(n uint64, rate Decimal) Decimal {
	if n == 0 {
		return d
	}
	return Decimal{new(big.Rat).Add(d.value(), rate.Times(Whole(n)).rat)}
}

// Less reports whether d is below e.
func (d Decimal) Less(e Decimal) bool { return d.value().Cmp(e.value()) < 0 }

// Max returns the greater of the two.
func (d Decimal) Max(e Decimal) Decimal {
	if d.Less(e) {
		return e
	}
	return d
}

// Units rounds up to a whole amount, which saturates at authz.MaxAmount.
func (d Decimal) Units() uint64 {
	whole, rest := new(big.Int).QuoRem(d.value().Num(), d.value().Denom(), new(big.Int))
	if !whole.IsUint64() || whole.Uint64() >= authz.MaxAmount {
		return authz.MaxAmount
	}
	if rest.Sign() > 0 {
		return whole.Uint64() + 1
	}
	return whole.Uint64()
}

func (d Decimal) String() string {
	places, _ := d.value().FloatPrec()
	return d.value().FloatString(places)
}

// MarshalText writes every digit.
func (d Decimal) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText is [ParseDecimal].
func (d *Decimal) UnmarshalText(text []byte) (err error) {
	*d, err = ParseDecimal(string(text))
	return err
}

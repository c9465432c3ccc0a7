package policyfile

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/fairbind/fairbind/internal/base/spelling"
)

const noBreakSpace = '\u00A0'

var policyName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]*$`)

func readPolicyName(n *yaml.Node) (string, error) {
	name, err := scalar(n, `"policy"`)
	if err != nil {
		return "", err
	}
	if len(name) > MaxPolicyNameBytes || !policyName.MatchString(name) {
		return "", errorAt(n, "invalid policy name %s: use 1 to %d of a-z, 0-9, '.', '_' and '-', starting with a letter or digit", quote(name), MaxPolicyNameBytes)
	}
	return name, nil
}

func readWitness(n *yaml.Node) (string, error) {
	if n == nil {
		return WitnessOpening, nil
	}
	scheme, err := scalar(n, `"witness"`)
	if err != nil {
		return "", err
	}
	schemes := []string{WitnessOpening, WitnessCertificate, WitnessZK}
	if !slices.Contains(schemes, scheme) {
		return "", errorAt(n, "unknown witness %s; %s", quote(scheme), spelling.Suggest(scheme, schemes, "expected one of "+strings.Join(schemes, ", ")))
	}
	return scheme, nil
}

func readCapacity(n *yaml.Node) (units uint64, dollars bool, err error) {
	if n == nil {
		return 1, false, nil
	}
	text, err := scalar(n, `"capacity"`)
	if err != nil {
		return 0, false, err
	}
	if strings.Contains(text, "$") {
		capacity, err := spelling.Dollars(text)
		if err == nil && (capacity < 1 || uint64(capacity) > MaxCapacity) {
			err = fmt.Errorf("it is not between $0.000001 and %s", spelling.InDollars(MaxCapacity))
		}
		if err != nil {
			return 0, false, errorAt(n, "invalid capacity %s: %w", quote(text), err)
		}
		return uint64(capacity), true, nil
	}
	capacity, ok := spelling.Whole(text)
	if !ok || capacity < 1 || uint64(capacity) > MaxCapacity {
		return 0, false, errorAt(n, "invalid capacity %s: write a whole number from 1 to %d, as in 1000, 1_000 or 1e3, with no sign, comma, point between thousands or leading zero; "+
			"or write dollars, as in $0.25", quote(text), MaxCapacity)
	}
	return uint64(capacity), false, nil
}

func readHold(n *yaml.Node) (time.Duration, error) {
	if n == nil {
		return 0, nil
	}
	text, err := scalar(n, `"hold"`)
	if err != nil {
		return 0, err
	}
	hold, err := spelling.Duration(text)
	switch {
	case err != nil:
		return 0, errorAt(n, "invalid hold %s: %w", quote(text), err)
	case hold < MinHold || hold > MaxHold:
		return 0, errorAt(n, "hold %s is not between %v and %dh; leave it out for reservations that never lapse", quote(text), MinHold, MaxHold/time.Hour)
	case hold%time.Millisecond != 0:
		return 0, errorAt(n, "hold %s is not a whole number of milliseconds", quote(text))
	}
	return hold, nil
}

// checkText checks a name or an action. Besides control characters it refuses
// those that come with pasted text and make different names look the same.
func checkText(n *yaml.Node, what, text string, limit int) error {
	if len(text) > limit {
		return errorAt(n, "%s %s is %d bytes long, over the limit of %d", what, quote(text), len(text), limit)
	}
	for _, r := range text {
		var problem string
		switch {
		case unicode.IsControl(r):
			problem = "a control character"
		case r == unicode.ReplacementChar:
			problem = "a character lost in a change of encoding"
		case r == noBreakSpace, r == '\u00AD', r == '\u200B', r == '\u2060', r == '\uFEFF',
			r > unicode.MaxASCII && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp):
			problem = "an invisible character"
		default:
			continue
		}
		return errorAt(n, "%s %s has %s (%U); type it again", what, quote(text), problem, r)
	}
	return nil
}

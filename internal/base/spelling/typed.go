package spelling

import (
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// Retyped returns text as someone would type it who saw it on a screen. Pasted
// text has spaces, hyphens and apostrophes of other kinds, and characters with no shape.
func Retyped(text string) string { return norm.NFC.String(strings.Map(retype, text)) }

// Pasted returns the first character that Retyped would change.
func Pasted(text string) (r rune, found bool) {
	for _, r := range text {
		if retype(r) != r {
			return r, true
		}
	}
	return 0, false
}

func retype(r rune) rune {
	switch {
	case r < unicode.MaxASCII:
		return r
	case unicode.IsSpace(r):
		return ' '
	case r >= '\u2010' && r <= '\u2015', r == '\u2212':
		return '-'
	case r == '\u2018', r == '\u2019':
		return '\''
	case unicode.In(r, unicode.Cf, unicode.Cc, unicode.Other_Default_Ignorable_Code_Point):
		return -1
	}
	return r
}

// Gist is the same for texts that differ only in case, width, spacing, hyphens,
// quotation marks, and a stop or comma at the end.
func Gist(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.White_Space, unicode.Quotation_Mark, unicode.Dash, unicode.Pc, unicode.Variation_Selector) {
			return -1
		}
		return unicode.ToLower(r)
	}, strings.TrimRight(norm.NFKC.String(Retyped(text)), ".,;"))
}

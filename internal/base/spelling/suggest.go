package spelling

import (
	"fmt"
	"strings"
)

// Suggest offers the choice nearest to typed, or otherwise if none is near.
func Suggest(typed string, choices []string, otherwise string) string {
	a := []rune(strings.ToLower(typed))
	hint, least := otherwise, min(len(a)/2, 2)+1
	for _, choice := range choices {
		b := []rune(strings.ToLower(choice))
		if max(len(a)-len(b), len(b)-len(a)) >= least {
			continue
		}
		if d := editDistance(a, b); d < least {
			hint, least = fmt.Sprintf("did you mean %q?", choice), d
		}
	}
	return hint
}

func editDistance(a, b []rune) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range a {
		diagonal := row[0]
		row[0]++
		for j := range b {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

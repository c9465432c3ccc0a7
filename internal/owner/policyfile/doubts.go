package policyfile

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/fairbind/fairbind/internal/base/spelling"
)

// maxDoubts is how many of a file's doubts are spelled out.
const maxDoubts = 20

// doubts collects what is valid in a file, and cannot mean what its author meant.
type doubts map[doubt]bool

type doubt struct {
	line int
	text string
}

func (d doubts) add(line int, format string, args ...any) {
	d[doubt{line, fmt.Sprintf(format, args...)}] = true
}

func (d doubts) lines(file string) (lines []string) {
	sorted := slices.SortedFunc(maps.Keys(d), func(a, b doubt) int { return cmp.Or(cmp.Compare(a.line, b.line), cmp.Compare(a.text, b.text)) })
	for _, one := range sorted[:min(len(sorted), maxDoubts)] {
		lines = append(lines, fmt.Sprintf("%s:%d: %s", file, one.line, one.text))
	}
	if more := len(sorted) - maxDoubts; more > 0 {
		lines = append(lines, fmt.Sprintf("%s: %d more warnings", file, more))
	}
	return lines
}

var (
	mixedScripts = regexp.MustCompile(`[A-Za-z]\p{Cyrillic}|\p{Cyrillic}[A-Za-z]`)
	unfilled     = regexp.MustCompile(`\$\{\w+\}|\{\{.*\}\}|<no value>`)
	// debris is from a terminal, a web page or a change of encoding.
	debris      = regexp.MustCompile(`[\x00-\x1f\x{FFFD}]|&(nbsp|amp|quot|#[0-9]+);|[ÂÃ][\x{80}-\x{BF}]`)
	curlyQuoted = regexp.MustCompile(`^[“‘„«].*[”’“»]$`)
)

// text looks at a name or a value for what the eye does not see.
func (d doubts) text(line int, what, text string) {
	switch r, pasted := spelling.Pasted(text); {
	case curlyQuoted.MatchString(text):
		d.add(line, "%s %s has curly quotes, which count as part of it; type straight ones", what, quote(text))
	case debris.MatchString(text):
		d.add(line, "%s %s has the stray %+q; type it again", what, quote(text), debris.FindString(text))
	case pasted:
		d.add(line, "%s %s has %U, so it differs from %s; type it again", what, quote(text), r, quote(spelling.Retyped(text)))
	case mixedScripts.MatchString(text):
		d.add(line, "%s %+.80q mixes Latin and Cyrillic letters; type it again", what, text)
	case unfilled.MatchString(text):
		d.add(line, "%s %s has a variable that nothing has filled in", what, quote(text))
	}
}

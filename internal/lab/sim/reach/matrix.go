package reach

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

// Limits on a matrix.
const (
	MaxMatrixBytes = 256 << 10
	MaxRegions     = 128
	// MaxLatency keeps a block's journey inside the propose timeout, since a
	// race has no second rounds.
	MaxLatency = time.Second
)

// A Matrix holds the one-way latency from each region to each.
type Matrix struct {
	Regions []string
	Latency [][]time.Duration
}

// ReadMatrix reads a CSV file of milliseconds. After one corner cell, its first
// row names the regions. Every other row names a sender, in any order, and
// gives its latency to each. Empty rows and rows that start with # are skipped.
func ReadMatrix(path string) (*Matrix, error) {
	text, err := userfile.Read(path, MaxMatrixBytes)
	if err != nil {
		return nil, err
	}
	m, err := parseMatrix(string(text))
	if err != nil {
		return nil, userfile.InFile(path, err)
	}
	return m, nil
}

func parseMatrix(text string) (*Matrix, error) {
	rows, err := split(text)
	if err != nil {
		return nil, err
	}
	if len(rows) == 0 {
		return nil, errors.New("the file has no rows: the first must name the regions")
	}
	m := new(Matrix)
	for i, r := range rows {
		add := m.addSender
		if i == 0 {
			add = m.addRegions
		}
		if err := add(r.cells); err != nil {
			return nil, &userfile.LineError{Line: r.line, Err: err}
		}
	}
	for i, latencies := range m.Latency {
		if latencies == nil {
			return nil, fmt.Errorf("region %.80q has a column and no row", m.Regions[i])
		}
	}
	return m, nil
}

func (m *Matrix) region(name string) int {
	return slices.IndexFunc(m.Regions, func(known string) bool { return strings.EqualFold(known, name) })
}

func (m *Matrix) addRegions(cells []string) error {
	names := cells[1:]
	if len(names) < 2 || len(names) > MaxRegions {
		return fmt.Errorf("the first row names %d regions after its corner cell, and must name 2 to %d, parted by commas, semicolons or tabs; start a title with #", len(names), MaxRegions)
	}
	for i, name := range names {
		if name == "" {
			return fmt.Errorf("column %d has no region's name", i+2)
		}
		if m.region(name) >= 0 {
			return fmt.Errorf("region %.80q has two columns: the first row must name each region once", name)
		}
		m.Regions = append(m.Regions, name)
	}
	m.Latency = make([][]time.Duration, len(names))
	return nil
}

func (m *Matrix) addSender(cells []string) error {
	name, values := cells[0], cells[1:]
	from, n := m.region(name), len(m.Regions)
	if from == n-1 && len(values) == n-1 {
		values = append(values, "") // the last cell of the diagonal, left empty
	}
	switch {
	case from < 0:
		return fmt.Errorf("a row must start with a region that the first row names after its corner cell, and %.80q is not one", name)
	case m.Latency[from] != nil:
		return fmt.Errorf("region %.80q has two rows", name)
	case len(values) != n:
		return fmt.Errorf("region %.80q has %d latencies, and there are %d regions", name, len(values), n)
	}
	m.Latency[from] = make([]time.Duration, n)
	for to, value := range values {
		if to == from && (value == "" || value == "-") {
			continue
		}
		var err error
		if m.Latency[from][to], err = parseLatency(value); err != nil {
			return fmt.Errorf("from %.80q to %.80q: %w", name, m.Regions[to], err)
		}
	}
	return nil
}

var (
	milliseconds = regexp.MustCompile(`^(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?) ?(?:ms)?$`)
	thousands    = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}$`)
)

func parseLatency(cell string) (time.Duration, error) {
	match := milliseconds.FindStringSubmatch(cell)
	if match == nil {
		return 0, fmt.Errorf("%.80q is not a number of milliseconds, such as 38 or 7.5", cell)
	}
	if thousands.MatchString(match[1]) {
		return 0, fmt.Errorf("the comma in %q could mark thousands or decimals: drop it, or write a point", cell)
	}
	ms, err := strconv.ParseFloat(strings.Replace(match[1], ",", ".", 1), 64)
	if limit := MaxLatency.Milliseconds(); err != nil || ms > float64(limit) {
		return 0, fmt.Errorf("%.80q is over the limit of %d ms", cell, limit)
	}
	return time.Duration(ms * float64(time.Millisecond)).Round(time.Microsecond), nil
}

// A row has at least one cell, and its last is not empty.
type row struct {
	line  int
	cells []string
}

func split(text string) ([]row, error) {
	lines := strings.Split(text, "\n")
	var comma rune
	for i, line := range lines {
		// "sep=" is how Excel names the separator.
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "#") || strings.HasPrefix(line, "sep=") {
			lines[i] = ""
		} else if strings.Trim(line, ",;\t ") != "" {
			comma = separator(line)
		}
	}
	reader := csv.NewReader(strings.NewReader(strings.Join(lines, "\n")))
	// Trimming would swallow an empty cell between two tabs.
	reader.FieldsPerRecord, reader.TrimLeadingSpace = -1, comma != '\t'
	if comma != 0 {
		reader.Comma = comma
	}
	var rows []row
	for {
		cells, err := reader.Read()
		if e, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, &userfile.LineError{Line: e.StartLine, Err: e.Err}
		} else if errors.Is(err, io.EOF) {
			return rows, nil
		} else if err != nil {
			return nil, err
		}
		for i := range cells {
			cells[i] = norm.NFC.String(strings.Join(strings.Fields(cells[i]), " "))
		}
		for len(cells) > 0 && cells[len(cells)-1] == "" {
			cells = cells[:len(cells)-1]
		}
		if line, _ := reader.FieldPos(0); len(cells) > 0 {
			rows = append(rows, row{line, cells})
		}
	}
}

// separator prefers whatever is not a comma, which may also mark decimals.
func separator(line string) rune {
	for _, c := range ";\t" {
		if strings.Count(line, string(c)) >= max(1, strings.Count(line, ",")) {
			return c
		}
	}
	return ','
}

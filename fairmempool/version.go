package fairmempool

// A Version is one set of rules for reports and blocks. A chain can move to a
// later one between two blocks; see Rules.
type Version int

// The versions. Zero is Version1.
const (
	Version1 Version = 1
	// Version2 adds Report.Through, named commands, late reports, and blocks that
	// execute named commands without publishing them.
	Version2 Version = 2
)

package fairmempool

// A Command is all that this package knows of an application's transaction.
// Two commands conflict when one holds a key exclusively that the other holds
// at all. A Command must not change once it has been handed to this package.
type Command struct {
	// ID is the raw SHA-256 of Tx, which is CometBFT's tx hash.
	ID string
	// Tx is the transaction as it was broadcast.
	Tx []byte
	// Exclusive and Shared are the conflict keys.
	Exclusive, Shared []string
	// Weight is the number of places the command takes in shares and blocks.
	// Zero counts as one.
	Weight int
	// Quotas are local admission limits that the command counts against. They
	// play no part in consensus.
	Quotas []Quota
	// Lanes, if any, are where a pool may admit the command, in order of
	// preference. Parties are those whose room it takes there, from the widest to
	// the narrowest, each under a name that no other party has. Both are local.
	Lanes   []*Lane
	Parties []string
	// Fresh says that the command came from a client, and not from a peer. It then
	// leaves each lane's KeyMargin free. An Urgent command does not, and takes no part
	// of what Fresh ones may.
	Fresh, Urgent bool
	// Timed marks a command that must meet a deadline. See Step.Horizons.
	Timed bool
}

// A Quota limits how many undecided commands with the same Key a pool admits.
type Quota struct {
	Key string
	Max int
}

func (c *Command) weight() int { return max(c.Weight, 1) }

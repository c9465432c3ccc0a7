// Package fairmempool gives a CometBFT application first-come, first-served
// execution of conflicting commands, even when the proposer cheats.
//
// A command passes three stages:
//
//	CheckTx      Pool.Admit stamps its arrival on the validator's own clock.
//	block H      Rules.Propose publishes it; it now waits in the Line.
//	precommit H  Pool.Report says when each waiting command arrived.
//	block H+1    carries the signed reports, and executes what Order allows.
//
// Where checks can wait or take long, Pool.Arrive fixes a command's place first.
//
// Rules.Check validates a block and returns the Step that it makes; the
// application executes Step.Execute and hands the step to Pool.Commit. The
// package knows a command only as bytes and conflict keys. docs/protocol.md
// gives the guarantees and their assumptions.
package fairmempool

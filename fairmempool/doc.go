// Package fairmempool gives a CometBFT application first-come, first-served
// execution of conflicting commands, even when the proposer cheats.
//
// A command passes these stages:
//
//	CheckTx      Pool.Admit stamps its arrival on the validator's own clock.
//	a report     Pool.Report names it, with a vote or between two blocks.
//	block H      carries the signed reports, and executes what Order allows.
//
// If a quorum does not name it, Rules.ProposeFrom publishes it instead. It then
// waits in the Line, every report covers it, and a later block executes it.
// Under Version1 that is the only way.
//
// Where checks can wait or take long, Pool.Arrive fixes a command's place first.
//
// Rules.Check validates a block and returns the Step that it makes; the
// application executes Step.Execute and hands the step to Pool.Commit. The
// package knows a command only as bytes and conflict keys. docs/protocol.md
// gives the guarantees and their assumptions.
package fairmempool

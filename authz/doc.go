// Package authz is the hidden-state authorization object of Mallick and
// Chebolu's "Fair Binding for Hidden-State Authorization in Byzantine SMR",
// with many policies on one chain.
//
// It is a pure state machine: it knows nothing of ordering, disks or clocks.
// Parse reads a command, Machine.Publishable checks its signature and witness,
// and Block.Execute gives it a verdict and writes facts. A claim is a
// historical attestation and binds nothing; a reserve writes the public fact
// that makes every conflicting reserve invalid; a use needs that fact and
// succeeds once. Those three are in reserve.go, and VAuth is in machine.go.
//
// Beyond the paper are holds that lapse (holds.go), budgets of many units, which may
// be nested (budget.go) and start again each period (period.go), and charges for what
// a use really cost (charge.go).
package authz

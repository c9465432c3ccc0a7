// Package authz is the hidden-state authorization object of Mallick and
// Chebolu's "Fair Binding for Hidden-State Authorization in Byzantine SMR",
// with many policies on one chain.
//
// It is a pure state machine: it knows nothing of ordering, disks or clocks.
// Parse reads a command, Machine.Publishable checks its signature and witness,
// and Block.Execute gives it a verdict and writes facts. A claim is a
// historical attestation and binds nothing; a reserve writes the public fact
// that makes every conflicting reserve invalid; a use needs that fact and
// succeeds once.
package authz

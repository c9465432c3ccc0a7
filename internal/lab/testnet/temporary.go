package testnet

import (
	"context"
	"errors"
	"os"
)

// During runs a new testnet in a temporary home for as long as do takes, and then removes it.
func During(validators int, do func(*Network) error) (err error) {
	home, err := os.MkdirTemp("", "fairbind-testnet-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(home)) }()
	network, err := Start(context.Background(), Options{Home: home, Validators: validators})
	if err != nil {
		return err
	}
	return errors.Join(do(network), network.Stop())
}

package tests

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/privval"
	cmttypes "github.com/cometbft/cometbft/types"
)

// dialSigner runs CometBFT's own signer, and returns a function that stops it.
func dialSigner(t *testing.T, address string, key cmttypes.PrivValidator) (stop func()) {
	t.Helper()
	endpoint := privval.NewSignerDialerEndpoint(log.NewNopLogger(), privval.DialTCPFn(address, 5*time.Second, ed25519.GenPrivKey()),
		privval.SignerDialerEndpointConnRetries(math.MaxInt32), privval.SignerDialerEndpointRetryWaitInterval(20*time.Millisecond))
	server := privval.NewSignerServer(endpoint, "founded", key)
	check(t, server.Start())
	stop = sync.OnceFunc(func() { check(t, server.Stop()) })
	t.Cleanup(stop)
	return stop
}

func newSignerKey(t *testing.T) *privval.FilePV {
	dir := t.TempDir()
	return privval.NewFilePV(ed25519.GenPrivKey(), filepath.Join(dir, "key.json"), filepath.Join(dir, "state.json"))
}

func TestOperatorUsesARemoteSigner(t *testing.T) {
	t.Parallel()
	key, address := newSignerKey(t), freeGuideAddress(t)
	o := newOrganisation(t, "ash", "--validator-key", hex.EncodeToString(key.Key.PubKey.Bytes()), "--signer-laddr", address)
	home := foundChain(t, []organisation{o})

	p := o.start(t)
	p.awaitPrinted(t, "waiting for the remote signer")
	check(t, p.stop())

	elsewhere, other := freeGuideAddress(t), newSignerKey(t)
	p = o.start(t, "--set", "priv_validator_laddr=tcp://"+elsewhere)
	p.awaitPrinted(t, "waiting for the remote signer")
	dialSigner(t, elsewhere, other)
	p.awaitExit(t, 2, "the remote signer holds the key "+hex.EncodeToString(other.Key.PubKey.Bytes()))

	p = o.start(t)
	p.awaitPrinted(t, "waiting for the remote signer")
	hangUp := dialSigner(t, address, key)
	check(t, p.awaitReady())
	f := newFixture(t, home, "alice")
	grant := f.grant(t, "alice", unit)
	f.do(t, 0, "reserve", grant, "--key", "alice")
	hangUp()
	hangUp = dialSigner(t, address, key)
	f.do(t, 0, "use", grant, "--key", "alice")
	hangUp()
	check(t, p.stop())
	if _, err := os.Stat(filepath.Join(o.home, "config", "priv_validator_key.json")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the node has a validator key of its own: %v", err)
	}
}

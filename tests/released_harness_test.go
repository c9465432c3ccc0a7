//go:build released

package tests

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/testnet"
)

// A build is one of the two binaries: a release's, or this tree's.
type build string

const (
	released build = "released"
	current  build = "current"
)

// install makes every later command in a home run this build, and returns the home.
func (b build) install(t *testing.T, home string) string {
	t.Helper()
	check(t, os.MkdirAll(home, 0o700))
	if err := os.Remove(ownBinary(home)); !errors.Is(err, fs.ErrNotExist) {
		check(t, err)
	}
	if b == released {
		path := os.Getenv("RELEASED_FAIRBIND")
		if !filepath.IsAbs(path) {
			t.Fatal("run scripts/compatible.sh, or set RELEASED_FAIRBIND to the full path of a released binary")
		}
		check(t, os.Symlink(path, ownBinary(home)))
	}
	return home
}

// newNodeHome has a build make a node's keys, settings and card.
func (b build) newNodeHome(t *testing.T, name string) (home, card, url string) {
	t.Helper()
	home, url = b.install(t, t.TempDir()), "http://"+freeGuideAddress(t)
	expect(t, 0, home, "init", "--name", name, "--p2p-address", freeGuideAddress(t), "--rpc-url", url, "--status-laddr", freeGuideAddress(t))
	return home, filepath.Join(home, name+".validator.json"), url
}

// foundByRelease has the released binary found a chain as its operators would,
// and starts no node. The admins are a council's, and so is the size of a block.
func foundByRelease(t *testing.T, env ...string) *council {
	t.Helper()
	return foundChainByRelease(t, "old-1", config.UpdatePlaces, env...)
}

func foundChainByRelease(t *testing.T, chainID string, places int, env ...string) *council {
	t.Helper()
	admins, layout := released.install(t, t.TempDir()), new(testnet.Layout)
	genesis := []string{"genesis", "--chain-id", chainID, "--anyone-may-register", "--max-execute", fmt.Sprint(places), "--out", "."}
	for i := range 3 {
		genesis = append(genesis, "--admin", newKey(t, admins, fmt.Sprint("admin", i)))
	}
	var homes, urls []string
	for i := range everyNode {
		home, card, url := released.newNodeHome(t, fmt.Sprint("node", i))
		homes, urls, genesis = append(homes, home), append(urls, url), append(genesis, card)
	}
	expect(t, 0, admins, genesis...)
	for _, home := range homes {
		expect(t, 0, home, "join", admins)
		settings, err := config.LoadSettings(home, nil)
		check(t, err)
		layout.Settings = append(layout.Settings, settings)
	}
	var err error
	layout.Genesis, err = config.LoadGenesis(layout.Settings[0].GenesisFile())
	check(t, err)
	layout.Client, err = client.LoadConfig(admins)
	check(t, err)
	// A cluster wants node i in place i.
	layout.Client.Nodes = urls
	slices.SortFunc(layout.Genesis.Doc.Validators, func(a, b cmttypes.GenesisValidator) int { return cmp.Compare(a.Name, b.Name) })
	return &council{cluster: clusterOf(t, layout, env...), home: admins}
}

// restartAs replaces the binary of one node after another, on the same home.
func (c *cluster) restartAs(b build, nodes ...int) {
	c.t.Helper()
	for _, i := range nodes {
		height := c.height(i)
		c.stop(i)
		b.install(c.t, c.Settings[i].RootDir)
		c.start(i)
		c.reach(height+1, i)
	}
}

func newKey(t *testing.T, home, name string) string {
	t.Helper()
	return strings.TrimSpace(expect(t, 0, home, "key", "new", name).stdout)
}

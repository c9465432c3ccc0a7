package tests

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

var base64Run = regexp.MustCompile(`[A-Za-z0-9+/]{16,}`)

// unwrapped returns an answer followed by all that it holds in base64.
func unwrapped(answer []byte) []byte {
	all := bytes.Clone(answer)
	for _, run := range base64Run.FindAll(answer, -1) {
		all, _ = base64.RawStdEncoding.AppendDecode(all, run) // a run that is not base64 adds little
	}
	return all
}

func TestHiddenNamesStayHidden(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	n := startNetwork(t, home)
	f := newFixture(t, home, "alice-the-planner", "bob-the-bystander")
	idle := strings.TrimSpace(expect(t, 0, home, "key", "show", "bob-the-bystander").stdout)
	idleKey, err := hex.DecodeString(idle)
	check(t, err)
	hidden := []string{unit, budget, "xylophone", "alice-the-planner", "bob-the-bystander", string(idleKey)}
	// The policy's name is public. Finding it shows that a search can see.
	scan := func(where string, data []byte) (public bool) {
		for _, text := range hidden {
			for _, form := range []string{text, fmt.Sprintf("%x", text), fmt.Sprintf("%X", text)} {
				if bytes.Contains(data, []byte(form)) {
					t.Errorf("%s holds %q", where, form)
				}
			}
		}
		return bytes.Contains(data, []byte(f.policy))
	}

	path := f.grant(t, "alice-the-planner", unit)
	do := func(code int, verb, grant string) client.Result {
		return f.do(t, code, verb, grant, "--key", "alice-the-planner")
	}
	do(0, "claim", path)
	do(0, "reserve", f.grant(t, "alice-the-planner", budget))
	reserved := do(0, "reserve", path)
	used := do(0, "use", path)
	do(3, "use", path)

	grant, err := client.ReadGrant(path)
	check(t, err)
	agent, err := hex.DecodeString(grant.Agent)
	check(t, err)
	resourceID, actionID := grant.ResourceID(), grant.ActionID()
	holder := wire.Encode(&pb.Holder{Policy: f.policy, Resource: resourceID[:], Agent: agent, Action: actionID[:]})
	query := func(path, data string) string {
		return fmt.Sprintf("abci_query?path=%%22%s%%22&prove=true&data=0x%x", path, data)
	}
	routes := map[string][]string{
		"search": {"tx_search?per_page=100&query=%22tx.height%3E0%22"},
		"queries": {
			query("/latest", "epoch/"+f.policy), query("/standing", string(holder)),
			query("/store/facts/key", authz.ReservationKey(reserved.Tx[:])), query("/store/facts/key", authz.SettlementKey(reserved.Tx[:])),
			query("/store/facts/key", authz.VerdictKey(used.Tx[:])),
		},
	}
	for height := range used.Height {
		routes["blocks"] = append(routes["blocks"], fmt.Sprint("block?height=", height+1))
		routes["results"] = append(routes["results"], fmt.Sprint("block_results?height=", height+1))
	}
	node := n.config.Nodes[0]
	indexed(t, node, used.Tx.String())
	for kind, paths := range routes {
		public := false
		for _, path := range paths {
			r := get(node, path)
			if r.Error != "" {
				t.Fatal(path, r.Error)
			}
			public = scan(path, unwrapped(r.Result)) || public
		}
		if !public {
			t.Errorf("the policy's name is not in the %s", kind)
		}
	}

	// Stopping cuts Badger's huge sparse files down to their content. LevelDB
	// compresses only when it compacts, which it has not yet.
	check(t, n.stop())
	scan("the testnet's output", []byte(n.printed()))
	for i := range n.config.Nodes {
		root, public := filepath.Join(home, fmt.Sprint("node", i)), map[string]bool{}
		check(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() && scan(path, readFile(t, path)) {
				public[filepath.Base(filepath.Dir(path))] = true
			}
			return err
		}))
		for _, dir := range []string{"store", "blockstore.db", "state.db", "tx_index.db", "cs.wal"} {
			if !public[dir] {
				t.Errorf("the policy's name is not in node%d's %s", i, dir)
			}
		}
	}
}

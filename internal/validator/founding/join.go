package founding

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/validator/node"
)

const maxListBytes = 1 << 20

// Joined is what Join set up.
type Joined struct {
	ChainID string `json:"chain_id"`
	Hash    string `json:"hash"`
	// Power is the node's at genesis, or 0.
	Power int64 `json:"power"`
	// Peers are the nodes that this one dials.
	Peers []string `json:"peers"`
	// Params hold the keys that the operator should check.
	Params config.Params `json:"params"`
	Notes  []string      `json:"notes,omitzero"`
}

// Join gives a home from Init the files that Assemble wrote into dir. Whoever
// assembled them is not trusted: genesis must have the given hash, unless that
// is empty, and all that the home will trust is derived from genesis.
func Join(home, dir, hash string) (Joined, error) {
	j := joining{home: home}
	if err := j.read(dir, hash); err != nil {
		return Joined{}, InputError{err}
	}
	if err := publish(j.settings.GenesisFile(), j.genesisData); err != nil {
		return Joined{}, err
	}
	if err := errors.Join(j.writeClient(), j.writePeers()); err != nil {
		return Joined{}, err
	}
	return j.Joined, nil
}

type joining struct {
	Joined
	home        string
	settings    *config.Settings
	genesisData []byte
	client      client.Config
}

func (j *joining) read(dir, hash string) (err error) {
	if j.settings, err = config.LoadSettings(j.home, nil); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf(`%w; run "fairbind init" first`, err)
	} else if err != nil {
		return err
	}
	id, err := node.LoadIdentity(j.settings)
	if err != nil {
		return err
	}
	g, err := config.LoadGenesis(filepath.Join(dir, genesisFile))
	if err != nil {
		return err
	}
	// Encoding it again undoes what an editor or a mail program did to the file.
	j.Params = g.Params
	if j.genesisData, err = g.Encode(); err != nil {
		return err
	}
	if j.ChainID, j.Hash = g.Doc.ChainID, hashOf(j.genesisData); hash != "" && !strings.EqualFold(strings.TrimSpace(hash), j.Hash) {
		return fmt.Errorf("%s has the hash %s, not %.80q", filepath.Join(dir, genesisFile), j.Hash, hash)
	}
	for _, v := range g.Governance().Validators {
		if !bytes.Equal(v.PublicKey, id.Validator.Bytes()) {
			continue
		}
		if j.Power = v.Power; v.PublisherKey != nil && (id.Publisher == nil || !bytes.Equal(v.PublisherKey, id.Publisher.Bytes())) {
			j.Notes = append(j.Notes, fmt.Sprintf("genesis gives this validator the publisher key %s, which is not this node's: do not start a new chain from it", hex.EncodeToString(v.PublisherKey)))
		}
	}
	offered, err := client.LoadConfig(dir)
	if err != nil {
		return err
	}
	j.client = clientConfig(g, offered.Nodes)
	if offered.ChainID != j.client.ChainID || !slices.EqualFunc(offered.Trust, j.client.Trust, strings.EqualFold) {
		j.Notes = append(j.Notes, filepath.Join(dir, clientFile)+" does not trust just the chain and validators of genesis: give agents the one in this home")
	}
	j.Peers, err = readPeers(filepath.Join(dir, peersFile), string(id.NodeID))
	return err
}

// readPeers returns those listed before self, or all if it is not listed. So
// each pair dials one way: two dials that cross are both dropped.
func readPeers(path, self string) ([]string, error) {
	data, err := userfile.Read(path, maxListBytes)
	if err != nil {
		return nil, err
	}
	peers, before := []string{}, true
	for i, line := range strings.Split(string(data), "\n") {
		line, _, _ = strings.Cut(line, "#")
		for _, peer := range address.List(line) {
			id, err := address.PeerID(peer)
			if _, at, _ := strings.Cut(peer, "@"); err == nil && !dialable(strings.ToLower(at)) {
				err = fmt.Errorf("%.300q cannot be dialled", at)
			}
			if err != nil {
				return nil, userfile.InFile(path, &userfile.LineError{Line: i + 1, Err: err})
			}
			if before = before && id != self; before {
				peers = append(peers, peer)
			}
		}
	}
	return peers, nil
}

func (j *joining) writeClient() error {
	path := filepath.Join(j.home, clientFile)
	err := publish(path, j.client.Encode())
	if _, ok := errors.AsType[InputError](err); ok {
		j.Notes, err = append(j.Notes, path+" is not this network's, or has been edited, and is left as it is"), nil
	}
	return err
}

var noPeers = regexp.MustCompile(`(?m)^persistent_peers = ""$`)

// writePeers fills in the one line, to keep the operator's edits and comments.
func (j *joining) writePeers() error {
	peers, path := strings.Join(j.Peers, ","), config.SettingsFile(j.home)
	if peers == j.settings.P2P.PersistentPeers {
		return nil
	}
	data, err := userfile.Read(path, maxListBytes)
	if err != nil {
		return err
	}
	if len(noPeers.FindAll(data, 2)) != 1 {
		j.Notes = append(j.Notes, fmt.Sprintf("p2p.persistent_peers has been edited, and is left as it is; it should include %q", peers))
		return nil
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	// readPeers lets through nothing that needs escaping.
	return userfile.Replace(path, noPeers.ReplaceAllLiteral(data, []byte(`persistent_peers = "`+peers+`"`)), info.Mode().Perm())
}

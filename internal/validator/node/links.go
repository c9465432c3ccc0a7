package node

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	rpccore "github.com/cometbft/cometbft/rpc/core"

	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/base/address"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/remote/links"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/engine"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A linkStore keeps the header of each change of validator set, a file each.
// Clients need them for ever, whereas blocks may be pruned or never synced.
type linkStore struct {
	dir string

	mu    sync.Mutex
	links []links.Link // by height
	// env is nil while CometBFT replays blocks at the start.
	env *rpccore.Environment
}

func openLinks(dir, chainID string) (*linkStore, error) {
	s := &linkStore{dir: dir}
	paths, err := fs.Glob(os.DirFS(dir), "*.link")
	for _, path := range paths {
		data, err := os.ReadFile(filepath.Join(dir, path))
		if err != nil {
			return nil, err
		}
		link, err := links.Decode(chainID, data)
		if err != nil {
			return nil, fmt.Errorf("%s is damaged; copy it from another node: %w", filepath.Join(dir, path), err)
		}
		s.links = append(s.links, link)
	}
	return s, err
}

func (s *linkStore) add(link links.Link) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	at, known := slices.BinarySearchFunc(s.links, link.Height, func(l links.Link, height int64) int { return cmp.Compare(l.Height, height) })
	if known {
		return nil
	}
	s.links = slices.Insert(s.links, at, link)
	return userfile.Replace(filepath.Join(s.dir, fmt.Sprintf("%020d.link", link.Height)), wire.Encode(link.Signed), 0o600)
}

// follow starts to save links, from the last block, which a crash may have cut off.
func (s *linkStore) follow(env *rpccore.Environment) error {
	s.mu.Lock()
	s.env = env
	s.mu.Unlock()
	return s.Note(env.BlockStore.Height())
}

// Note saves a stored block's header if it is a link.
func (s *linkStore) Note(height int64) error {
	s.mu.Lock()
	env := s.env
	s.mu.Unlock()
	if env == nil {
		return nil
	}
	meta := env.BlockStore.LoadBlockMeta(height)
	if meta == nil || bytes.Equal(meta.Header.ValidatorsHash, meta.Header.NextValidatorsHash) {
		return nil
	}
	signed, err := engine.SignedHeader(env, height)
	if err != nil {
		return err
	}
	return s.add(links.Link{Signed: signed, Header: &meta.Header})
}

// Query answers the path /links.
func (s *linkStore) Query(data []byte) *abcitypes.ResponseQuery {
	if len(data) != 8 {
		return &abcitypes.ResponseQuery{Code: 1, Log: "the data must be the number of links to skip, as eight bytes"}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var page pb.Links
	for i := binary.BigEndian.Uint64(data); i < uint64(len(s.links)) && len(page.Headers) < links.Page; i++ {
		page.Headers = append(page.Headers, wire.Encode(s.links[i].Signed))
	}
	return &abcitypes.ResponseQuery{Value: wire.Encode(&page)}
}

// backfillLinks asks the state-sync servers for the links from before this
// node's first block. Without them its clients ask other nodes, so a failure is
// only logged.
func (n *Node) backfillLinks() {
	if !n.settings.StateSync.Enable {
		return
	}
	web := rpc.NewHTTPClient()
	defer web.CloseIdleConnections()
	for _, url := range n.settings.StateSync.RPCServers {
		ctx, cancel := context.WithTimeout(n.healthy, 10*time.Second)
		err := n.copyLinks(ctx, url, web)
		if cancel(); err != nil && !errors.Is(err, context.Canceled) {
			n.logger.Error("could not copy the changes of validator set", "from", address.Shown(url), "err", err.Error())
		}
	}
}

func (n *Node) copyLinks(ctx context.Context, url string, web *http.Client) error {
	server, err := rpc.NewNode(url, web)
	if err != nil {
		return err
	}
	found, err := links.Fetch(ctx, server, n.genesis.Doc.ChainID)
	if err != nil {
		return err
	}
	set := n.genesis.Doc.ValidatorHash()
	for _, link := range found {
		if !bytes.Equal(link.ValidatorsHash, set) {
			return errors.New("its links do not lead from genesis")
		}
		if err := n.links.add(link); err != nil {
			return err
		}
		set = link.NextValidatorsHash
	}
	return nil
}

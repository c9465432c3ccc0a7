package main

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/internal/validator/node"
)

// A corrupter is one of several nodes that share a folder. CometBFT picks a
// peer for each chunk at random, so whichever is asked first is the faulty one.
type corrupter struct {
	node.App
	dir, self string
}

// agree returns the value of the first node to ask about a name.
func (c corrupter) agree(name, value string) (string, error) {
	_ = os.Symlink(value, filepath.Join(c.dir, name)) // fails for all but the first
	return os.Readlink(filepath.Join(c.dir, name))
}

// ListSnapshots has all nodes offer the same one. A node that is a block ahead
// could otherwise be the only source of the newest.
func (c corrupter) ListSnapshots(ctx context.Context, req *abci.RequestListSnapshots) (*abci.ResponseListSnapshots, error) {
	for ; ; time.Sleep(10 * time.Millisecond) {
		res, err := c.App.ListSnapshots(ctx, req)
		if err != nil || len(res.Snapshots) == 0 {
			return res, err
		}
		newest := res.Snapshots[0].Height
		agreed, err := c.agree("height", strconv.FormatUint(newest, 10))
		if err != nil {
			return nil, err
		}
		if height, err := strconv.ParseUint(agreed, 10, 64); err != nil || height <= newest {
			res.Snapshots = slices.DeleteFunc(res.Snapshots, func(s *abci.Snapshot) bool { return s.Height != height })
			return res, err
		}
	}
}

func (c corrupter) LoadSnapshotChunk(ctx context.Context, req *abci.RequestLoadSnapshotChunk) (*abci.ResponseLoadSnapshotChunk, error) {
	res, err := c.App.LoadSnapshotChunk(ctx, req)
	if err != nil || len(res.Chunk) == 0 {
		return res, err
	}
	faulty, err := c.agree("faulty", c.self)
	if faulty == c.self {
		res.Chunk[len(res.Chunk)/2] ^= 1
	}
	return res, err
}

// A fatalLog ends the process, as a kill would, once it has logged a text.
type fatalLog string

func (text fatalLog) Write(line []byte) (int, error) {
	n, err := os.Stderr.Write(line)
	if text != "" && bytes.Contains(line, []byte(text)) {
		os.Exit(1)
	}
	return n, err
}

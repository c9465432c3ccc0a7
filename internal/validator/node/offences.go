package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"sync"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

const offencesFormat, maxOffencesBytes = 1, 16 << 20

type offencesFile struct {
	Format int `json:"format"`
	// Heights has each offender's latest offence, by its address in hex.
	Heights map[string]int64 `json:"heights"`
}

// offences remember whom evidence has shown to be faulty, across restarts and
// pruning. The chain does nothing about it: that is for the admins.
type offences struct {
	path   string
	logger log.Logger

	mu      sync.Mutex
	heights map[string]int64
}

func openOffences(path string, logger log.Logger) (*offences, error) {
	o := &offences{path: path, logger: logger, heights: map[string]int64{}}
	data, err := userfile.Read(path, maxOffencesBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return o, nil
	} else if err != nil {
		return nil, err
	}
	var file offencesFile
	if err := userfile.DecodeJSON(data, offencesFormat, &file); err != nil {
		return nil, fmt.Errorf("%s cannot be read; without it the node only forgets past evidence: %w", path, err)
	}
	maps.Copy(o.heights, file.Heights)
	return o, nil
}

// note may be told of one offence any number of times.
func (o *offences) note(proven []abcitypes.Misbehavior) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	news := map[string]int64{}
	for _, m := range proven {
		if address := fmt.Sprintf("%X", m.Validator.Address); m.Height > o.heights[address] {
			o.heights[address], news[address] = m.Height, m.Height
		}
	}
	if len(news) == 0 {
		return nil
	}
	for address, height := range news {
		o.logger.Error("a validator has signed conflicting votes: the admins should remove it", "validator", address, "height", height)
	}
	data, err := json.Marshal(offencesFile{offencesFormat, o.heights})
	if err != nil {
		return err
	}
	return userfile.Replace(o.path, data, 0o600)
}

// latest returns the height of a validator's latest offence, or 0.
func (o *offences) latest(address string) int64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.heights[address]
}

// noting reads the evidence in decided blocks.
type noting struct {
	App
	node *Node
}

func (a noting) FinalizeBlock(ctx context.Context, req *abcitypes.RequestFinalizeBlock) (*abcitypes.ResponseFinalizeBlock, error) {
	if err := a.node.offences.note(req.Misbehavior); err != nil {
		a.node.fail(err)
		return nil, err
	}
	return a.App.FinalizeBlock(ctx, req)
}

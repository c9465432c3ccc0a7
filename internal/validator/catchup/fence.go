package catchup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/privval"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/remote/rpc"
	"github.com/fairbind/fairbind/internal/validator/engine"
)

const (
	maxKeyFileBytes = 1 << 20
	// A validator signs at height H only once H-1 is committed, and those who
	// committed H-1 had stored H-2. So it can be two ahead of all that answer.
	fenceGap = 3
)

// Fence keeps a validator whose signing state is old or lost from signing at
// any height at which it may have signed before. It returns the first height at
// which it may sign. No other copy of the validator may be running.
func Fence(ctx context.Context, s *config.Settings, chain client.Config) (first int64, err error) {
	if s.PrivValidatorListenAddr != "" || s.App.ValidatorKey != "" {
		return 0, fmt.Errorf("the node uses a remote signer, which keeps its own signing state; %w", ErrUnfit)
	}
	var key privval.FilePVKey
	data, err := userfile.Read(s.PrivValidatorKeyFile(), maxKeyFileBytes)
	if err != nil {
		return 0, err
	}
	if cmtjson.Unmarshal(data, &key) != nil || key.PubKey == nil {
		return 0, fmt.Errorf("%s is damaged: restore it from a backup", s.PrivValidatorKeyFile())
	}
	err = engine.WhileStopped(s, func(stored int64) error {
		web := rpc.NewHTTPClient()
		defer web.CloseIdleConnections()
		found, err := takeSurvey(ctx, chain, web)
		if err != nil {
			return err
		}
		if err := found.goesOnWithout(key.PubKey.Bytes()); err != nil {
			return err
		}
		first, err = raise(s.PrivValidatorStateFile(), max(found.tips[0].Height, stored)+fenceGap)
		return err
	})
	return first, err
}

// goesOnWithout returns an error unless the survey shows how far the chain is,
// and the chain can pass a fence without the validator behind it.
func (s survey) goesOnWithout(key []byte) error {
	var own, total int64
	var others []int64
	for _, v := range s.tips[0].signers {
		if total += v.Power; bytes.Equal(v.PublicKey, key) {
			own = v.Power
		} else {
			others = append(others, v.Power)
		}
	}
	if 3*own >= total {
		return fmt.Errorf("the validator holds %d of %d, a third or more of the power, so the chain could never pass a fence; %w", own, total, ErrUnfit)
	}
	if 3*len(s.tips) <= 2*s.asked {
		return fmt.Errorf("only %d of the %d nodes in client.toml prove their height, and more than two thirds must: %w", len(s.tips), s.asked, s.faults)
	}
	// Nothing says whose node answered, so take them for the lightest validators.
	slices.Sort(others)
	var heard int64
	for _, power := range others[:min(len(s.tips), len(others))] {
		heard += power
	}
	if 3*heard <= 2*total {
		return fmt.Errorf("%d nodes may speak for only %d of %d voting power, and more than two thirds must prove their height: list a node of each validator in client.toml", len(s.tips), heard, total)
	}
	return nil
}

// raise never lowers the signing state.
func raise(path string, height int64) (int64, error) {
	var state privval.FilePVLastSignState
	data, err := userfile.Read(path, maxKeyFileBytes)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return 0, err
	case cmtjson.Unmarshal(data, &state) != nil:
		return 0, fmt.Errorf("%s is damaged: remove it, and set the fence again; %w", path, ErrUnfit)
	case state.Height >= height:
		return state.Height, nil
	}
	if data, err = cmtjson.MarshalIndent(privval.FilePVLastSignState{Height: height}, "", "  "); err != nil {
		return 0, err
	}
	return height, userfile.Replace(path, data, 0o600)
}

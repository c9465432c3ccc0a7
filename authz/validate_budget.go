package authz

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func validateLevels(p *pb.Permit) error {
	if len(p.Within) >= MaxLevels {
		return fmt.Errorf("the budget has %d levels, over the limit of %d", 1+len(p.Within), MaxLevels)
	}
	levels, periodic := levelsOf(p).GetLevels(), false
	for i, l := range levels {
		if err := cmp.Or(size("resource", l.Resource, sha256.Size), amount("ceiling", ceilingAt(p, i))); err != nil {
			return err
		}
		if pb.Per_name[int32(l.Per)] == "" {
			return fmt.Errorf("there is no period of kind %d", l.Per)
		}
		if slices.ContainsFunc(levels[:i], func(inner *pb.Level) bool { return bytes.Equal(inner.Resource, l.Resource) }) {
			return errors.New("the budget lies within itself")
		}
		periodic = periodic || l.Per != pb.Per_PER_EVER
	}
	switch {
	case p.UtcOffset != 0 && !periodic:
		return errors.New("only a periodic budget takes an offset from UTC")
	case p.UtcOffset < -MaxUTCOffset || p.UtcOffset > MaxUTCOffset:
		return fmt.Errorf("an offset of %d minutes is more than %d from UTC", p.UtcOffset, MaxUTCOffset)
	}
	return nil
}

func validateRoot(root, resource []byte) error {
	switch {
	case len(root) == 0:
		return nil
	case bytes.Equal(root, resource):
		return errors.New("the budget lies within itself")
	}
	return size("root", root, sha256.Size)
}

func validateMeter(m *pb.Meter) error {
	if m == nil {
		return nil
	}
	return cmp.Or(size("gateway key", m.Gateway, ed25519.PublicKeySize), size("gateway folder", m.Folder, FolderSize))
}

func validateGateways(keys [][]byte) error {
	if len(keys) > MaxGateways {
		return fmt.Errorf("the epoch lists %d gateways, over the limit of %d", len(keys), MaxGateways)
	}
	return sortedKeys("gateway", keys)
}

func validateCharge(c *pb.Charge) error {
	if c.Cost > MaxAmount {
		return fmt.Errorf("cost %d is over the limit of %d", c.Cost, uint64(MaxAmount))
	}
	return cmp.Or(name(c.Policy), size("resource", c.Resource, sha256.Size), validateRoot(c.Root, c.Resource), size("reservation id", c.Reservation, sha256.Size))
}

package proof

import (
	"bytes"
	"runtime"
	"slices"
	"strings"
	"testing"

	cmtcrypto "github.com/cometbft/cometbft/proto/tendermint/crypto"
	"golang.org/x/mod/sumdb/tlog"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func wantAllocation(t *testing.T, name string, limit int, refuse func() error) {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err := refuse()
	runtime.ReadMemStats(&after)
	got := int(after.TotalAlloc - before.TotalAlloc)
	if t.Logf("%s: %d bytes", name, got); got > limit || err == nil || len(err.Error()) > 1024 {
		t.Errorf("%s: allocated %d bytes of at most %d, and said %.1100v", name, got, limit, err)
	}
}

func field(number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), value)
}

func TestAHostileProofAllocatesAtMostEightTimesItsSize(t *testing.T) {
	size := 6 << 20 // what the largest receipt holds, in base64
	if testing.Short() {
		size /= 16
	}
	empty := func(number protowire.Number, bytesInAll int) []byte {
		return bytes.Repeat(field(number, nil), bytesInAll/2)
	}
	set := newSigners("first")
	signed := set.sign(t, 3, set, nil)
	longHash := set.sign(t, 3, set, make([]byte, size-1024))
	// As many empty signers as Decode lets through, behind enough padding.
	crowd := field(6, empty(5, size/16-64))
	for name, data := range map[string][]byte{
		"empty hashes":            empty(3, size),
		"empty links":             empty(6, size),
		"empty headers":           empty(5, size),
		"empty signers":           field(5, empty(5, size)),
		"empty signers in a link": field(6, empty(5, size)),
		"padded signers":          slices.Concat(field(3, make([]byte, size-len(crowd))), crowd),
		"empty header fields":     field(5, field(1, empty(2, size))),
		"a long app hash":         wire.Encode(&pb.Proof{Header: longHash}),
		"a long hash in the path": wire.Encode(&pb.Proof{Header: signed, Size_: 2, Path: [][]byte{make([]byte, size-1024)}, Parts: make([][]byte, 2)}),
		"nested groups":           bytes.Repeat([]byte{7<<3 | 3}, size),
		"a huge length":           protowire.AppendVarint([]byte{3<<3 | 2}, 1<<62),
	} {
		wantAllocation(t, name, 8*len(data)+64<<10, func() error {
			p, err := Decode(data)
			if err == nil {
				_, err = Trust{"test", [][]byte{set.Hash()}}.Check(p, key, value)
			}
			return err
		})
	}
}

func TestFromOpsTakesTheLongestProofAndNoMore(t *testing.T) {
	head := &pb.Head{Size_: maxFacts}
	ops := Ops(head, maxFacts-1, strings.Repeat("k", 512), value, make(tlog.RecordProof, 60))
	_, err := FromOps(ops)
	must(t, err)
	ops.Ops[0] = cmtcrypto.ProofOp{Data: field(2, bytes.Repeat(field(4, nil), 1<<20))}
	wantAllocation(t, "a million empty hashes", 64<<10, func() error {
		_, err := FromOps(ops)
		return err
	})
}

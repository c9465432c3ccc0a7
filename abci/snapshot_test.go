package abci_test

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/fairbind/fairbind/abci"
	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A source is a chain with a snapshot of several chunks, taken while commands
// waited and holds were running. The blocks after it use and lapse them.
type source struct {
	*abcitest.Net
	offer  *abcitypes.RequestOfferSnapshot
	chunks [][]byte
}

func newSource(t *testing.T) source {
	t.Helper()
	net := abcitest.New(t, abcitest.Options{
		Powers: []int64{1}, History: config.History{SnapshotInterval: time.Minute}, Admission: config.Admission{AgentLimit: 256},
	})
	n := net.Nodes[0]
	p := abcitest.NewPolicy("api", abcitest.Permission{Agent: "alice", Resource: unit, Ceiling: 1 << 20, HoldMs: 600_000})
	run(t, net, p.Publish(), authz.Published)
	var holds []*authz.Command
	for range 6 {
		for i := range 120 {
			c := p.Take("alice", unit, 3, i > 0)
			if net.Send(c); i == 0 {
				holds = append(holds, c)
			}
		}
		net.Settle()
	}
	run(t, net, p.Release("alice", holds[0]), authz.Released)
	net.Advance(time.Minute)
	net.Send(p.Use("alice", holds[1]))
	net.Send(p.Take("alice", unit, 5, false))
	at := net.Step(n)
	net.Settle()
	s := source{Net: net}
	list, err := n.App.ListSnapshots(t.Context(), nil)
	if err != nil || int64(list.Snapshots[0].Height) != at.Height || list.Snapshots[0].Chunks != 3 {
		t.Fatal(list, err)
	}
	s.offer = &abcitypes.RequestOfferSnapshot{Snapshot: list.Snapshots[0], AppHash: at.Result.AppHash}

	net.Advance(10 * time.Minute)
	run(t, net, p.Use("alice", holds[2]), authz.Expired)
	for i := range uint32(4) {
		res, err := n.App.LoadSnapshotChunk(t.Context(), &abcitypes.RequestLoadSnapshotChunk{Height: uint64(at.Height), Format: 1, Chunk: i})
		if err != nil || (res.Chunk == nil) != (i == 3) {
			t.Fatal(i, err)
		}
		s.chunks = append(s.chunks, res.Chunk)
	}
	s.chunks = s.chunks[:3]
	return s
}

type joiner struct {
	*abci.App
	t *testing.T
}

func (s source) open(t *testing.T, db store.DB) joiner {
	t.Helper()
	app, err := abci.New(abci.Options{Genesis: s.Genesis, DB: db, Journal: new(abcitest.Journal)})
	if err != nil {
		t.Fatal(err)
	}
	return joiner{app, t}
}

func (j joiner) offer(req *abcitypes.RequestOfferSnapshot, want abcitypes.ResponseOfferSnapshot_Result) {
	j.t.Helper()
	if res, err := j.OfferSnapshot(j.t.Context(), req); err != nil || res.Result != want {
		j.t.Fatalf("the offer gives %v, %v; want %v", res, err, want)
	}
}

func (j joiner) apply(index int, chunk []byte, want abcitypes.ResponseApplySnapshotChunk_Result) *abcitypes.ResponseApplySnapshotChunk {
	j.t.Helper()
	res, err := j.ApplySnapshotChunk(j.t.Context(), &abcitypes.RequestApplySnapshotChunk{Index: uint32(index), Chunk: chunk, Sender: "peer"})
	if err != nil || res.Result != want {
		j.t.Fatalf("chunk %d gives %v, %v; want %v", index, res, err, want)
	}
	return res
}

// follow plays the blocks after the snapshot, which must give the same hashes.
func (s source) follow(j joiner) {
	j.t.Helper()
	if info, err := j.Info(j.t.Context(), nil); err != nil || uint64(info.LastBlockHeight) != s.offer.Snapshot.Height || !bytes.Equal(info.LastBlockAppHash, s.offer.AppHash) {
		j.t.Fatal(info, err)
	}
	for _, d := range s.Chain[s.offer.Snapshot.Height:] {
		res, err := j.FinalizeBlock(j.t.Context(), d.FinalizeRequest())
		if err != nil || !bytes.Equal(res.AppHash, d.Result.AppHash) {
			j.t.Fatalf("block %d differs: %v", d.Height, err)
		}
		if _, err := j.Commit(j.t.Context(), nil); err != nil {
			j.t.Fatal(err)
		}
	}
}

const (
	accepted = abcitypes.ResponseApplySnapshotChunk_ACCEPT
	retried  = abcitypes.ResponseApplySnapshotChunk_RETRY
)

func TestStateSync(t *testing.T) {
	s := newSource(t)

	t.Run("a corrupt chunk is fetched again", func(t *testing.T) {
		j := s.open(t, store.Memory{})
		j.offer(s.offer, abcitypes.ResponseOfferSnapshot_ACCEPT)
		for i, chunk := range s.chunks {
			bad := [][]byte{nil, chunk[:len(chunk)-1], s.chunks[(i+1)%3], bytes.Repeat([]byte{0x0a, 0}, 1<<16)}
			for at := 0; at < len(chunk); at += 1 + len(chunk)/7 {
				bad = append(bad, slices.Clone(chunk))
				bad[len(bad)-1][at] ^= 1
			}
			for _, data := range bad {
				if res := j.apply(i, data, retried); !slices.Equal(res.RefetchChunks, []uint32{uint32(i)}) || !slices.Equal(res.RejectSenders, []string{"peer"}) {
					t.Fatal(res)
				}
			}
			j.apply(i, chunk, accepted)
		}
		s.follow(j)
	})

	t.Run("a crash after any chunk", func(t *testing.T) {
		for done := 2; done <= len(s.chunks); done++ {
			db := store.Memory{}
			for _, chunks := range [][][]byte{s.chunks[:done], s.chunks} {
				j := s.open(t, db)
				j.offer(s.offer, abcitypes.ResponseOfferSnapshot_ACCEPT)
				for i, chunk := range chunks {
					j.apply(i, chunk, accepted)
				}
				if _, err := s.open(t, db).InitChain(t.Context(), abcitest.InitChainRequest(s.Genesis)); len(chunks) == 2 && err == nil {
					t.Error("half a snapshot passes for genesis")
				}
			}
			s.follow(s.open(t, db))
		}
	})

	t.Run("false metadata", func(t *testing.T) {
		forged := func(change func(*abcitypes.Snapshot, *pb.Snapshot)) *abcitypes.RequestOfferSnapshot {
			offer, meta := *s.offer.Snapshot, new(pb.Snapshot)
			if err := meta.Unmarshal(offer.Metadata); err != nil {
				t.Fatal(err)
			}
			change(&offer, meta)
			offer.Metadata = wire.Encode(meta)
			return &abcitypes.RequestOfferSnapshot{Snapshot: &offer, AppHash: s.offer.AppHash}
		}
		j := s.open(t, store.Memory{})
		j.offer(forged(func(o *abcitypes.Snapshot, _ *pb.Snapshot) { o.Format = 2 }), abcitypes.ResponseOfferSnapshot_REJECT_FORMAT)
		for _, change := range []func(*abcitypes.Snapshot, *pb.Snapshot){
			func(_ *abcitypes.Snapshot, m *pb.Snapshot) { m.Head = nil },
			func(_ *abcitypes.Snapshot, m *pb.Snapshot) { m.Head.Size_-- },
			func(_ *abcitypes.Snapshot, m *pb.Snapshot) { m.Head.Height++ },
			func(_ *abcitypes.Snapshot, m *pb.Snapshot) { m.Head.WaitingHash[0] ^= 1 },
			func(o *abcitypes.Snapshot, _ *pb.Snapshot) { o.Chunks++ },
			func(o *abcitypes.Snapshot, m *pb.Snapshot) {
				m.WaitingChunks, o.Chunks = slices.Repeat(m.WaitingChunks, 100), o.Chunks+99
			},
		} {
			j.offer(forged(change), abcitypes.ResponseOfferSnapshot_REJECT)
		}

		var waiting pb.WaitingChunk
		if err := waiting.Unmarshal(s.chunks[0]); err != nil {
			t.Fatal(err)
		}
		slices.Reverse(waiting.Commands)
		sum := sha256.Sum256(wire.Encode(&waiting))
		j.offer(forged(func(_ *abcitypes.Snapshot, m *pb.Snapshot) { m.WaitingChunks[0] = sum[:] }), abcitypes.ResponseOfferSnapshot_ACCEPT)
		j.apply(0, wire.Encode(&waiting), accepted)
		j.apply(1, s.chunks[1], abcitypes.ResponseApplySnapshotChunk_REJECT_SNAPSHOT)

		// The app hash does not cover the time, so a false one must not be kept.
		j.offer(forged(func(_ *abcitypes.Snapshot, m *pb.Snapshot) { m.Head.TimeMs = 1 << 60 }), abcitypes.ResponseOfferSnapshot_ACCEPT)
		for i, chunk := range s.chunks {
			j.apply(i, chunk, accepted)
		}
		s.follow(j)
	})
}

func TestPruningSparesTheBlocksAfterASnapshot(t *testing.T) {
	for _, interval := range []time.Duration{0, time.Hour} {
		net := abcitest.New(t, abcitest.Options{Powers: []int64{1}, History: config.History{RetainBlocks: 10, SnapshotInterval: interval}})
		n := net.Nodes[0]
		for range 29 {
			net.Step(n)
		}
		n.Finalize(n.Propose(net.LastCommit()))
		res, err := n.App.Commit(t.Context(), nil)
		want := map[time.Duration]int64{0: 21, time.Hour: 1}[interval]
		if err != nil || res.RetainHeight != want {
			t.Errorf("with snapshots every %s: %v, %v", interval, res, err)
		}
		if kept := n.Query("/head", nil, 5).Code == 0; kept != (want == 1) || n.Query("/head", nil, 20).Code != 0 {
			t.Errorf("with snapshots every %s, head 5 is kept: %t", interval, kept)
		}
	}
}

func TestOnlyANonValidatorLetsGoOfCommands(t *testing.T) {
	net := abcitest.New(t, abcitest.Options{Powers: []int64{1}})
	relay := net.AddNode(nil)
	c := abcitest.NewPolicy("api").Publish()
	net.Send(c)
	for _, step := range []struct {
		node    *abcitest.Node
		wait    time.Duration
		dropped bool
	}{{relay, 29 * time.Second, false}, {relay, 2 * time.Second, true}, {net.Nodes[0], time.Hour, false}} {
		net.Advance(step.wait)
		app := step.node.App.(*abci.App)
		dropped := app.DropStale()
		res, err := app.CheckTx(t.Context(), &abcitypes.RequestCheckTx{Tx: c.Tx, Type: abcitypes.CheckTxType_Recheck})
		if err != nil || dropped != step.dropped || res.IsErr() != dropped {
			t.Errorf("%s after %s: dropped %t, recheck %v, %v", step.node, step.wait, dropped, res, err)
		}
	}
}

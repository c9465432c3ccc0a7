package authz_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestParseStatesItsLimits(t *testing.T) {
	p := abcitest.NewPolicy("api", contended...)
	settle := p.Use("alice", p.Reserve("alice", "r")).Body.GetUse()
	settle.Binding = make([]byte, 32)
	govern := func(g *pb.Govern) func(*pb.Command, *pb.Reserve) {
		return func(c *pb.Command, _ *pb.Reserve) { c.Kind = &pb.Command_Govern{Govern: g} }
	}
	for want, change := range map[string]func(*pb.Command, *pb.Reserve){
		"nonce has 15 bytes":         func(c *pb.Command, _ *pb.Reserve) { c.Nonce = c.Nonce[1:] },
		"no kind":                    func(c *pb.Command, _ *pb.Reserve) { c.Kind = nil },
		"no permit":                  func(_ *pb.Command, r *pb.Reserve) { r.Permit = nil },
		"amount 0":                   func(_ *pb.Command, r *pb.Reserve) { r.Amount = 0 },
		"amount 4611686018427387905": func(_ *pb.Command, r *pb.Reserve) { r.Amount = authz.MaxAmount + 1 },
		"ceiling 0":                  func(_ *pb.Command, r *pb.Reserve) { r.Permit.Ceiling = 0 },
		"epoch is 0":                 func(_ *pb.Command, r *pb.Reserve) { r.Permit.Epoch = 0 },
		"hold of":                    func(_ *pb.Command, r *pb.Reserve) { r.Permit.HoldMs = authz.MaxHoldMs + 1 },
		`policy name "a/b"`:          func(_ *pb.Command, r *pb.Reserve) { r.Permit.Policy = "a/b" },
		`policy name "api\n"`:        func(_ *pb.Command, r *pb.Reserve) { r.Permit.Policy = "api\n" },
		`policy name "aaa`:           func(_ *pb.Command, r *pb.Reserve) { r.Permit.Policy = strings.Repeat("a", 65) },
		"resource has 0 bytes":       func(_ *pb.Command, r *pb.Reserve) { r.Permit.Resource = nil },
		"action has 0 bytes":         func(_ *pb.Command, r *pb.Reserve) { r.Permit.Action = nil },
		"binding has 1 bytes":        func(_ *pb.Command, r *pb.Reserve) { r.Use, r.Binding = true, []byte{1} },
		"limit of 1024":              func(_ *pb.Command, r *pb.Reserve) { r.Permit.Witness = make([]byte, 1000) },
		"limit of 4096":              func(_ *pb.Command, r *pb.Reserve) { r.Permit.Witness = make([]byte, 4000) },
		"only a use":                 func(c *pb.Command, _ *pb.Reserve) { c.Kind = &pb.Command_Release{Release: settle} },
		"owner key has 0": func(c *pb.Command, _ *pb.Reserve) {
			c.Kind = &pb.Command_Publish{Publish: &pb.Epoch{Policy: "a", Number: 1}}
		},
		"changes nothing":          govern(&pb.Govern{Sequence: 1}),
		"voting power -1":          govern(&pb.Govern{Sequence: 1, Validators: validator("v", -1)}),
		"repeated or out of order": govern(&pb.Govern{Sequence: 1, Validators: slices.Repeat(validator("v", 1), 2)}),
		"not both":                 govern(&pb.Govern{Sequence: 1, Registrars: &pb.Registrars{Anyone: true, Keys: registrar("a").Keys}}),
	} {
		body := p.Reserve("alice", "r").Body
		change(body, body.GetReserve())
		if _, err := authz.Sign(abcitest.ChainID, body, abcitest.Key("alice")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTheLargestReserveFits(t *testing.T) {
	p := abcitest.NewPolicy(strings.Repeat("a", 64), abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: authz.MaxAmount, HoldMs: authz.MaxHoldMs})
	body := p.Take("alice", "r", authz.MaxAmount, true).Body
	body.GetReserve().Binding, body.GetReserve().Permit.Epoch = make([]byte, 32), 1<<64-1
	if _, err := authz.Sign(abcitest.ChainID, body, abcitest.Key("alice")); err != nil {
		t.Error(err)
	}
}

func TestACommandHasOneEncoding(t *testing.T) {
	c := abcitest.NewPolicy("api", contended...).Reserve("alice", "r")
	var tx pb.Tx
	if err := tx.Unmarshal(c.Tx); err != nil {
		t.Fatal(err)
	}
	body, signatures := wire.Encode(&pb.Tx{Command: tx.Command}), wire.Encode(&pb.Tx{Signatures: tx.Signatures})
	inside := func(parts ...[]byte) []byte {
		return append(wire.Encode(&pb.Tx{Command: slices.Concat(parts...)}), signatures...)
	}
	for name, data := range map[string][]byte{
		"unsigned":             body,
		"signed twice":         slices.Concat(body, signatures, signatures),
		"fields out of order":  slices.Concat(signatures, body),
		"a repeated field":     slices.Concat(body, body, signatures),
		"an unknown field":     slices.Concat(c.Tx, []byte{0x18, 1}),
		"a padded tag":         slices.Concat([]byte{0x8a, 0}, c.Tx[1:]),
		"unknown field inside": inside(tx.Command, []byte{0x40, 1}),
		"two kinds inside":     inside(tx.Command, tx.Command[2+authz.NonceSize:]),
	} {
		if _, err := authz.Parse(data); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	for i := range c.Tx {
		if _, err := authz.Parse(c.Tx[:i]); err == nil {
			t.Fatalf("the first %d bytes were accepted", i)
		}
		altered := bytes.Clone(c.Tx)
		altered[i] ^= 1 << (i % 8)
		if other, err := authz.Parse(altered); err == nil && other.SignedFor(abcitest.ChainID) {
			t.Fatalf("byte %d is not under the signature", i)
		}
	}
}

func TestConflicts(t *testing.T) {
	p, q := abcitest.NewPolicy("p", append(abcitest.OneShot("s", "bob"), contended...)...), abcitest.NewPolicy("q", contended...)
	reserve := p.Reserve("alice", "r")
	for i, tc := range []struct {
		a, b *authz.Command
		want bool
	}{
		{reserve, p.Reserve("bob", "r"), true}, {reserve, p.Use("alice", reserve), true},
		{reserve, p.Release("alice", reserve), true}, {reserve, p.Next().Publish(), true},
		{p.Claim("alice", "r"), p.Claim("bob", "r"), true}, {p.Next().Publish(), p.Next().Next().Publish(), true},
		{p.Publish(), p.Publish(), true}, {p.Publish(), reserve, false},
		{reserve, p.Reserve("bob", "s"), false}, {reserve, q.Reserve("bob", "r"), false},
		{reserve, p.Claim("bob", "r"), false}, {reserve, q.Publish(), false},
		{p.Use("alice", reserve), p.Next().Publish(), false}, {p.Claim("alice", "r"), p.Next().Publish(), false},
	} {
		excludes := func(a, b *authz.Command) bool {
			mine, _ := a.ConflictKeys()
			exclusive, shared := b.ConflictKeys()
			return slices.ContainsFunc(mine, func(key string) bool { return slices.Contains(exclusive, key) || slices.Contains(shared, key) })
		}
		if got := excludes(tc.a, tc.b) || excludes(tc.b, tc.a); got != tc.want {
			t.Errorf("case %d, a %s and a %s: conflict is %t", i, tc.a.Kind(), tc.b.Kind(), got)
		}
	}
}

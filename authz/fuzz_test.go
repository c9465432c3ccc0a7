package authz_test

import (
	"bytes"
	"crypto/sha256"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// A command that parses has one encoding and so one id, and none but the seeds
// carries a valid signature of their signers.
func FuzzCommand(f *testing.F) {
	p := abcitest.NewPolicy("api", contended...)
	reserve := p.Reserve("alice", "r")
	signed, signers := map[string]bool{}, map[string]bool{}
	for _, c := range []*authz.Command{
		reserve, p.Take("bob", "r", 1, true), p.Use("alice", reserve), p.Release("alice", reserve), p.Claim("bob", "r"), p.Publish(),
		abcitest.Govern(&pb.Govern{Sequence: 1, Validators: validator("v", 1), Registrars: registrar("owner")}),
	} {
		f.Add(c.Tx)
		signed[string(c.Tx)], signers[string(c.Signer())] = true, true
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := authz.Parse(data)
		if err != nil {
			if signed[string(data)] || len(err.Error()) > 1024 {
				t.Fatal(err)
			}
			return
		}
		var tx pb.Tx
		if err := tx.Unmarshal(data); err != nil {
			t.Fatal(err)
		}
		tx.Command = wire.Encode(c.Body)
		if id := sha256.Sum256(wire.Encode(&tx)); !bytes.Equal(c.ID, id[:]) || !bytes.Equal(c.Tx, data) {
			t.Fatalf("the %s has a second encoding", c.Kind())
		}
		if len(data) > authz.MaxCommand || (c.Holder() != nil && len(data) > authz.MaxAgentCommand) {
			t.Fatalf("a %s of %d bytes was accepted", c.Kind(), len(data))
		}
		if exclusive, _ := c.ConflictKeys(); len(exclusive) != 1 {
			t.Fatalf("the %s holds %q", c.Kind(), exclusive)
		}
		if valid := signers[string(c.Signer())] && c.SignedFor(abcitest.ChainID); valid != signed[string(data)] {
			t.Fatalf("the signature on the %s counts as %t", c.Kind(), valid)
		}
	})
}

package client_test

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
)

// Whatever verifies is one of the receipts that the validator signed for.
func FuzzReceipt(f *testing.F) {
	c, receipts := genuine.verifier(f), genuine.receipts(f)
	for _, r := range receipts {
		f.Add(r.Encode())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := client.ParseReceipt(data)
		if err != nil {
			if slices.ContainsFunc(receipts, func(seed *client.Receipt) bool { return bytes.Equal(seed.Encode(), data) }) {
				t.Fatal(err)
			}
			return
		}
		if again, err := client.ParseReceipt(r.Encode()); err != nil || *again != *r {
			t.Fatalf("%+v came back as %+v, %v", r, again, err)
		}
		signed := slices.ContainsFunc(receipts, func(seed *client.Receipt) bool { return *seed == *r })
		if err := c.Verify(r); (err == nil) != signed {
			t.Fatalf("signed is %t, and Verify says %v", signed, err)
		}
	})
}

// A grant that parses survives its file, and makes a well-formed command.
func FuzzGrant(f *testing.F) {
	c, key := genuine.verifier(f), abcitest.Key("alice")
	permit := abcitest.NewPolicy("api", abcitest.OneShot("unit", "alice")...).Permit("alice", "unit")
	seed := client.Grant{
		ChainID: genuine.chainID, Policy: "api", Epoch: 1, Agent: hex.EncodeToString(abcitest.Public("alice")),
		Resource: "unit", ResourceSalt: client.ID{1}, Action: "deploy", ActionSalt: client.ID{2}, Ceiling: 1, Witness: permit.Witness,
	}
	f.Add(seed.Encode())
	seed.Resource, seed.Action, seed.Ceiling, seed.HoldMs = "預算", `POST /v1/chat?a=<"b">`, authz.MaxAmount, authz.MaxHoldMs
	f.Add(seed.Encode())
	_, err := client.ParseGrant(seed.Encode())
	check(f, err)
	f.Fuzz(func(t *testing.T, data []byte) {
		g, err := client.ParseGrant(data)
		if err != nil {
			return
		}
		if again, err := client.ParseGrant(g.Encode()); err != nil || !reflect.DeepEqual(again, g) {
			t.Fatalf("%+v came back as %+v, %v", g, again, err)
		}
		g.ChainID = c.ChainID()
		command, err := c.Sign(t.Context(), client.Claim, client.Request{Key: key, Grant: g})
		check(t, err)
		if got := command.Body.GetClaim(); client.ID(got.Resource) != g.ResourceID() || got.Ceiling != g.Ceiling || !bytes.Equal(got.Witness, g.Witness) {
			t.Fatalf("%+v makes %v", g, got)
		}
	})
}

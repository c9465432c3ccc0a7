package authz_test

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/attest/wire"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

var contended = abcitest.OneShot("r", "alice", "bob")

func TestReserveBindsAndUseSucceedsOnce(t *testing.T) {
	w, p := withPolicy(t, append(abcitest.OneShot("other", "bob"), contended...)...)
	alice, bob := p.Reserve("alice", "r"), p.Reserve("bob", "r")
	w.want(p.Use("alice", alice), authz.NoReservation)
	made := w.want(alice, authz.Reserved)
	if refused := w.want(bob, authz.Conflict); refused.Fact != made.Fact {
		t.Errorf("the conflict names %q, want %q", refused.Fact, made.Fact)
	}
	w.want(p.Reserve("bob", "other"), authz.Reserved)
	w.want(p.Use("bob", bob), authz.NoReservation)
	w.want(p.Use("bob", alice), authz.NoReservation)
	w.want(p.Release("alice", alice), authz.Irrevocable)
	w.want(p.Use("alice", alice), authz.Used)
	w.want(p.Use("alice", alice), authz.AlreadyUsed)
	w.want(p.Reserve("bob", "r"), authz.Conflict)
}

func TestRepeatingOnesOwnReserve(t *testing.T) {
	w, p := withPolicy(t, contended...)
	made := w.want(p.Reserve("alice", "r"), authz.Reserved)
	if again := w.want(p.Reserve("alice", "r"), authz.Duplicate); again.Fact != made.Fact {
		t.Errorf("the repeat names %q, want %q", again.Fact, made.Fact)
	}
	w.want(p.Take("alice", "r", 1, true), authz.Used)
	w.want(p.Take("alice", "r", 1, true), authz.AlreadyUsed)
	w.want(p.Next(contended...).Publish(), authz.Published)
	w.want(p.Reserve("alice", "r"), authz.Duplicate)
}

func TestEpochs(t *testing.T) {
	w, first := withPolicy(t, contended...)
	second := first.Next(contended...)
	w.want(second.Reserve("alice", "r"), authz.BadWitness)
	w.want(second.Next().Publish(), authz.InvalidChange)
	w.want(first.Publish(), authz.Conflict)
	w.want(publishAs("bob", second, ownedBy("bob")), authz.Unauthorized)
	w.want(publishAs("owner", second, func(e *pb.Epoch) { e.SecretId = make([]byte, 32) }), authz.InvalidChange)
	w.want(publishAs("owner", second, func(e *pb.Epoch) { e.Scheme = 99 }), authz.Malformed)
	w.want(second.Publish(), authz.Published)

	w.want(first.Reserve("alice", "r"), authz.StaleWitness)
	w.want(first.Claim("alice", "r"), authz.Claimed)
	w.want(first.Claim("alice", "r"), authz.Duplicate)
	w.want(second.Claim("alice", "r"), authz.Claimed)
	bob := second.Reserve("bob", "r")
	w.want(bob, authz.Reserved)

	// A new commitment neither frees the resource nor stops its use.
	third := second.Next(abcitest.OneShot("r", "alice")...)
	w.want(publishAs("owner", third, ownedBy("heir")), authz.Published)
	w.want(third.Reserve("alice", "r"), authz.Conflict)
	w.want(third.Use("bob", bob), authz.Used)
	w.want(third.Next().Publish(), authz.Unauthorized)
	w.want(publishAs("heir", third.Next(), ownedBy("heir")), authz.Published)
}

func TestAWitnessBindsEveryPartOfItsPermit(t *testing.T) {
	w, p := withPolicy(t, contended...)
	w.want(p.Next(contended...).Publish(), authz.Published)
	w.want(abcitest.NewPolicy("twin", contended...).Publish(), authz.Published)
	for _, change := range []func(*pb.Permit){
		func(p *pb.Permit) { p.Policy = "twin" }, func(p *pb.Permit) { p.Epoch++ },
		func(p *pb.Permit) { p.Resource = p.Action }, func(p *pb.Permit) { p.Action = p.Resource },
		func(p *pb.Permit) { p.Ceiling++ }, func(p *pb.Permit) { p.HoldMs++ }, func(p *pb.Permit) { p.Witness = nil },
	} {
		permit := p.Permit("alice", "r")
		change(permit)
		w.want(p.Sign("alice", &pb.Command{Kind: &pb.Command_Claim{Claim: permit}}), authz.BadWitness)
	}
	stolen := p.Sign("bob", &pb.Command{Kind: &pb.Command_Claim{Claim: p.Permit("alice", "r")}})
	refusal := w.want(stolen, authz.BadWitness)
	if v, conclusive := authz.Refute(w.ChainID, stolen, w.Fact(refusal.Fact)); !conclusive || *v != refusal {
		t.Errorf("Refute gives %v, want %v", v, refusal)
	}
	if authz.VAuth("another-chain", p.Epoch, abcitest.Public("alice"), p.Permit("alice", "r")) {
		t.Error("the witness is valid on another chain")
	}
	w.ChainID = "another-chain"
	w.want(p.Claim("alice", "r"), authz.BadSignature)
}

func TestBudget(t *testing.T) {
	w, p := withPolicy(t, abcitest.Permission{Agent: "alice", Resource: "r", Ceiling: 10})
	w.want(p.Take("alice", "r", 11, false), authz.Exhausted)
	w.want(p.Take("alice", "r", 4, true), authz.Used)
	w.want(p.Take("alice", "r", 4, false), authz.Reserved)
	w.want(p.Take("alice", "r", 3, false), authz.Exhausted)
	w.want(p.Take("alice", "r", 2, false), authz.Reserved)
	w.want(p.Reserve("alice", "r"), authz.Exhausted)
}

func TestHolds(t *testing.T) {
	for _, sweep := range []bool{false, true} {
		w, p := withPolicy(t, abcitest.Permission{Agent: "alice", Resource: "r", HoldMs: 100}, abcitest.Permission{Agent: "bob", Resource: "r", HoldMs: 100})
		alice, bob := p.Reserve("alice", "r"), p.Reserve("bob", "r")
		w.want(alice, authz.Reserved)
		w.nowMs += 99
		w.want(p.Reserve("bob", "r"), authz.Conflict)
		if w.nowMs++; sweep {
			w.block().Sweep()
		}
		if s := authz.StandingOf(w, alice.Holder(), w.nowMs); s.Account.Held != 0 || len(s.Open) != 0 {
			t.Errorf("after the deadline the standing is %v", s)
		}
		w.want(p.Use("alice", alice), authz.Expired)
		w.want(bob, authz.Reserved)
		w.want(p.Release("bob", bob), authz.Released)
		w.want(p.Release("bob", bob), authz.Duplicate)
		w.want(p.Use("bob", bob), authz.NoReservation)
		w.want(p.Take("alice", "r", 1, true), authz.Used)
		w.nowMs += 1000
		w.want(p.Reserve("bob", "r"), authz.Conflict)
	}
}

func TestGovern(t *testing.T) {
	w := newWorld(t)
	change := func(sequence uint64, name string, power int64) *authz.Command {
		return abcitest.Govern(&pb.Govern{Sequence: sequence, Validators: validator(name, power)})
	}
	w.want(abcitest.Sign("bob", 0, change(1, "v1", 1).Body), authz.Unauthorized)
	w.want(change(2, "v1", 1), authz.InvalidChange)
	w.want(change(1, "v0", 0), authz.InvalidChange)
	w.want(change(1, "v1", 0), authz.InvalidChange)
	w.want(change(1, "v1", 5), authz.Governed)
	w.want(change(1, "v1", 6), authz.Conflict)
	w.want(change(2, "v2", 1), authz.InvalidChange)
	w.want(change(2, "v0", 0), authz.Governed)
	if set := authz.CurrentGovernance(w).Validators; len(set) != 1 || set[0].Power != 5 {
		t.Errorf("the validators are %v", set)
	}

	p := abcitest.NewPolicy("api")
	w.want(publishAs("bob", p, ownedBy("bob")), authz.Unauthorized)
	w.want(publishAs("owner", p, ownedBy("bob")), authz.Unauthorized)
	w.want(abcitest.Govern(&pb.Govern{Sequence: 3, Registrars: registrar("bob")}), authz.Governed)
	w.want(p.Publish(), authz.Unauthorized)
	w.want(publishAs("bob", p, ownedBy("bob")), authz.Published)
}

func TestGovernNeedsItsThreshold(t *testing.T) {
	w := emptyWorld(t)
	one := abcitest.Govern(&pb.Govern{Sequence: 1, Registrars: &pb.Registrars{Anyone: true}})
	tx := &pb.Tx{Command: wire.Encode(one.Body)}
	for _, name := range []string{"admin", "second"} {
		signature := ed25519.Sign(abcitest.Key(name), authz.SignBytes(w.ChainID, one.Body))
		tx.Signatures = append(tx.Signatures, &pb.Signature{PublicKey: abcitest.Public(name), Signature: signature})
	}
	slices.SortFunc(tx.Signatures, func(a, b *pb.Signature) int { return bytes.Compare(a.PublicKey, b.PublicKey) })
	both, err := authz.Parse(wire.Encode(tx))
	if err != nil {
		t.Fatal(err)
	}
	w.Params.Admins, w.Params.AdminThreshold = [][]byte{tx.Signatures[0].PublicKey, tx.Signatures[1].PublicKey}, 2
	if err := w.block().Genesis(validator("v0", 1), registrar("owner")); err != nil {
		t.Fatal(err)
	}
	w.want(one, authz.Unauthorized)
	w.want(both, authz.Governed)
	tx.Signatures[1] = tx.Signatures[0]
	if _, err := authz.Parse(wire.Encode(tx)); err == nil {
		t.Error("one admin signed twice")
	}
}

func TestOutcomeNamesAndCodes(t *testing.T) {
	for number := range pb.Outcome_name {
		o := authz.Outcome(number)
		var back authz.Outcome
		text, _ := o.MarshalText()
		if err := back.UnmarshalText(text); err != nil || back != o || o.OK() != (number >= 100) || (o.Code() == 0) != o.OK() {
			t.Errorf("%s has code %d, and comes back as %v, %v", text, o.Code(), back, err)
		}
	}
	for _, text := range []string{"", "USED", "won"} {
		if o := authz.Unknown; o.UnmarshalText([]byte(text)) == nil || o != authz.Unknown {
			t.Errorf("%q was read as %v", text, o)
		}
	}
}

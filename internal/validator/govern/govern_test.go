package govern

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/internal/state/store"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func key(i int) ed25519.PrivateKey { return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%032d", i)) }
func public(i int) []byte          { return key(i)[ed25519.SeedSize:] }

func power(i int, power int64) *pb.Validator {
	return &pb.Validator{PublicKey: public(i), Power: power}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// chain is at change 5. Keys 0 to 3 are validators, and two of 10 to 12 must sign.
func chain() *State {
	admins := [][]byte{public(10), public(11), public(12)}
	slices.SortFunc(admins, bytes.Compare)
	return &State{Charter: &pb.Charter{Protocol: 1, Since: 1}, Governance: must(authz.Amend(&pb.Governance{MaxValidators: 5, Admins: admins, AdminThreshold: 2}, &pb.Govern{
		Sequence: 5, Validators: []*pb.Validator{power(0, 10), power(1, 10), power(2, 10), power(3, 10)},
		Registrars: &pb.Registrars{Keys: [][]byte{public(20)}},
	}))}
}

func signed(t *testing.T, g *pb.Govern, signers ...int) *Change {
	t.Helper()
	c := must(newChange("test", make([]byte, authz.NonceSize), g))
	for _, i := range signers {
		if err := c.Sign(key(i)); err != nil {
			t.Fatal(err)
		}
	}
	return c
}

func TestRefusesWhatTheChainWould(t *testing.T) {
	many := new(pb.Registrars)
	for i := range 115 {
		many.Keys = append(many.Keys, public(100+i))
	}
	one := func() []*pb.Validator { return []*pb.Validator{power(0, 11)} }
	for want, c := range map[string]*Change{
		"unauthorized: the change has 1 of the 2":  signed(t, &pb.Govern{Sequence: 6, Validators: one()}, 10, 10),
		"is not an admin key":                      signed(t, &pb.Govern{Sequence: 6, Validators: one()}, 10, 11, 13),
		"conflict: change 5 has already been made": signed(t, &pb.Govern{Sequence: 5, Validators: one()}, 10, 11),
		"change 7 cannot follow change 5":          signed(t, &pb.Govern{Sequence: 7, Validators: one()}, 10, 11),
		"is not a validator":                       signed(t, &pb.Govern{Sequence: 6, Validators: []*pb.Validator{power(4, 0)}}, 10, 11),
		"more than the chain's limit of 5":         signed(t, &pb.Govern{Sequence: 6, Validators: []*pb.Validator{power(4, 1), power(5, 1)}}, 10, 11),
		"would be empty":                           signed(t, &pb.Govern{Sequence: 6, Validators: []*pb.Validator{power(0, 0), power(1, 0), power(2, 0), power(3, 0)}}, 10, 11),
		`protocol 1: its admins can move it on with "fairbind validator upgrade"`: signed(t, &pb.Govern{Sequence: 6, Suspend: []string{"ops"}}, 10, 11),
		"with 2 signatures, the command of":                                       signed(t, &pb.Govern{Sequence: 6, Registrars: many}),
	} {
		_, err := c.Tx(chain())
		if _, ok := errors.AsType[*Refusal](err); !ok || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if _, err := New("test", chain(), &pb.Govern{Validators: []*pb.Validator{power(0, 10)}}); err == nil {
		t.Error("a change that alters nothing is made")
	}
}

func TestAFileKeepsWhatIsSigned(t *testing.T) {
	newcomer := power(4, 7)
	newcomer.PublisherKey = public(30)
	c := signed(t, &pb.Govern{Sequence: 6, Validators: []*pb.Validator{newcomer, power(0, 0)}, Registrars: &pb.Registrars{}}, 12, 10, 11)
	text := string(must(c.Encode()))
	tx := must(must(parse([]byte(text))).Tx(chain()))
	machine := authz.Machine{ChainID: "test", Params: &pb.Params{Admins: chain().Admins, AdminThreshold: 2}}
	if refusal := machine.Publishable(must(store.Open(store.Memory{})).View(), must(authz.Parse(tx))); refusal != nil || !bytes.Equal(tx, must(c.Tx(chain()))) {
		t.Fatalf("the file gives another command, or one that the chain refuses: %v", refusal)
	}
	for _, edit := range [][3]string{
		{`"power": 7`, `"power": 70`, "altered after it was signed"},
		{`"sequence": 6`, `"sequence": 7`, "altered after it was signed"},
		{`"test"`, `"other"`, "altered after it was signed"},
		{`"anyone": false`, `"anyone": true`, "altered after it was signed"},
		{`"power": 0`, `"power": null`, `has no "power"`},
		{`"power": 7`, `"power": -7`, "voting power -7"},
		{`"format": 1`, `"format": 3`, "upgrade fairbind"},
		{`"format": 1`, `"format": 1, "note": "harmless"`, `unknown field "note"`},
	} {
		if _, err := parse([]byte(strings.Replace(text, edit[0], edit[1], 1))); err == nil || !strings.Contains(err.Error(), edit[2]) {
			t.Errorf("with %s: want %q, got %v", edit[1], edit[2], err)
		}
	}
}

func TestSummary(t *testing.T) {
	const third, halt = "a third or more", "will halt unless"
	for _, test := range []struct {
		validators []*pb.Validator
		registrars *pb.Registrars
		effect     string
		warnings   []string
	}{
		{[]*pb.Validator{power(4, 19)}, nil, fmt.Sprintf("add validator %x with power 19", public(4)), nil},
		{[]*pb.Validator{power(4, 20)}, nil, "leave a set of 5, with a total power of 60", []string{third, halt}},
		{[]*pb.Validator{power(0, 14)}, nil, "from 10 to 14", nil},
		{[]*pb.Validator{power(0, 15)}, nil, "from 10 to 15", []string{third}},
		{[]*pb.Validator{power(0, 0)}, nil, fmt.Sprintf("remove validator %x", public(0)), []string{third, third, third}},
		{nil, &pb.Registrars{}, fmt.Sprintf("let nobody register policies\n  no longer let %x", public(20)), nil},
		{nil, &pb.Registrars{Anyone: true}, "let anyone register policies\ndigest", nil},
	} {
		s := must(must(New("test", chain(), &pb.Govern{Validators: test.validators, Registrars: test.registrars})).Summarize(chain()))
		if !strings.Contains(s.String(), test.effect) || !slices.EqualFunc(s.Warnings, test.warnings, strings.Contains) {
			t.Errorf("want %q with the warnings %q, got\n%s", test.effect, test.warnings, s)
		}
	}
}

func TestAFileKeepsWhatProtocol2Adds(t *testing.T) {
	now := chain()
	now.Charter = &pb.Charter{Number: 1, Protocol: 2, Suspended: []string{"old"}}
	c := signed(t, &pb.Govern{
		Sequence: 6, Upgrade: &pb.Upgrade{Protocol: 3, Height: 90}, Admins: &pb.Admins{Keys: [][]byte{public(13), public(10)}, Threshold: 1},
		Names: []*pb.ValidatorName{{PublicKey: public(0), Name: "ash"}}, Suspend: []string{"ops"}, Restore: []string{"old"},
	}, 10, 11)
	text := must(c.Encode())
	read := must(parse(text))
	if !bytes.Equal(must(read.Tx(now)), must(c.Tx(now))) || !bytes.Contains(text, []byte(`"format": 2`)) {
		t.Fatalf("the file gives another command, or claims an old format:\n%s", text)
	}
	words := must(read.Summarize(now)).String()
	for _, want := range []string{
		"protocol 3, from block 90", "of whom 1 must sign", fmt.Sprintf("no longer let %x sign", public(11)),
		fmt.Sprintf(`name validator %x "ash"`, public(0)), `suspend policy "ops"`, `restore policy "old"`, "can ever change again",
	} {
		if !strings.Contains(words, want) {
			t.Errorf("%q is not in\n%s", want, words)
		}
	}
}

func TestReadinessGoesByPower(t *testing.T) {
	now := chain()
	now.Governance = must(authz.Amend(now.Governance, &pb.Govern{Validators: []*pb.Validator{power(0, 20), power(1, 20), power(2, 10), power(3, 10)}}))
	says := func(i int, protocol uint32) *pb.Attestation {
		return &pb.Attestation{Validator: public(i), Protocol: protocol}
	}
	for _, test := range []struct {
		words      []*pb.Attestation
		ready      bool
		stragglers int
	}{
		{[]*pb.Attestation{says(0, 2), says(1, 2), says(2, 2), says(3, 3)}, true, 0},
		{[]*pb.Attestation{says(0, 2), says(1, 2), says(2, 2), nil}, true, 1},
		{[]*pb.Attestation{says(0, 1), says(1, 2), says(2, 2), says(3, 2)}, false, 1},
		{[]*pb.Attestation{says(0, 2), says(0, 2), says(0, 2), says(1, 2)}, false, 2},
	} {
		r := &Readiness{protocol: 2, total: 60}
		if r.count(RosterOf(now), test.words); (r.Err() == nil) != test.ready || len(r.stragglers) != test.stragglers {
			t.Errorf("with %v: %v, and the stragglers %q", test.words, r.Err(), r.stragglers)
		}
		if err := r.Err(); err != nil && strings.Count(err.Error(), "\n  validator ") != test.stragglers {
			t.Errorf("the stragglers do not have a line each: %v", err)
		}
	}
}

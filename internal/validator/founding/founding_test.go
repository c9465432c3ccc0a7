package founding

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/config"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func wantInputError(t *testing.T, err error, want string) {
	t.Helper()
	if _, ok := errors.AsType[InputError](err); !ok || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want bad input with %q", err, want)
	}
}

func read(path ...string) string { return string(must(os.ReadFile(filepath.Join(path...)))) }

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func founders(t *testing.T, names ...string) (homes []string, p Plan) {
	p = Plan{ChainID: "grove", Time: time.Unix(1_800_000_000, 0), AnyoneMayRegister: true}
	for _, name := range names {
		homes = append(homes, t.TempDir())
		card := Card{Name: name, Power: 10, P2PAddress: name + ".example:7000", RPCURL: "https://" + name + ".example/"}
		p.Cards = append(p.Cards, must(ReadCard(must(Init(homes[len(homes)-1], InitOptions{Card: card})).File)))
	}
	return homes, p
}

func TestInitKeepsKeysAndListensOnLoopback(t *testing.T) {
	homes, p := founders(t, "ash")
	home, card := homes[0], p.Cards[0]
	s := must(config.LoadSettings(home, nil))
	if s.P2P.ListenAddress != "tcp://127.0.0.1:7000" || s.RPC.ListenAddress != "tcp://127.0.0.1:26657" || s.Moniker != "ash" {
		t.Errorf("%s listens on %s and %s", s.Moniker, s.P2P.ListenAddress, s.RPC.ListenAddress)
	}
	for file, want := range map[string]os.FileMode{
		"ash.validator.json": 0o644, "config/priv_validator_key.json": 0o600, "config/publisher_key.json": 0o600, "config/node_key.json": 0o600,
	} {
		if got := must(os.Stat(filepath.Join(home, file))).Mode().Perm(); got != want {
			t.Errorf("%s has mode %o", file, got)
		}
	}
	again := InitOptions{Card: Card{Name: "ash", Power: 10, P2PAddress: card.P2PAddress, RPCURL: card.RPCURL}}
	_, err := Init(home, again)
	wantInputError(t, err, "overwrites nothing")

	// This is what an interrupted init leaves.
	if err := os.Remove(config.SettingsFile(home)); err != nil {
		t.Fatal(err)
	}
	if made := must(Init(home, again)); made.Card != card || len(made.Notes) != 2 {
		t.Errorf("got %+v, want %+v and a note on each listener", made, card)
	}
}

func TestBadChoicesMakeNothing(t *testing.T) {
	for want, change := range map[string]func(*InitOptions){
		"invalid name":      func(o *InitOptions) { o.Card.Name = "../ash" },
		"power is 0":        func(o *InitOptions) { o.Card.Power = 0 },
		`"0.0.0.0:1"`:       func(o *InitOptions) { o.Card.P2PAddress = "0.0.0.0:1" },
		`"ash:0"`:           func(o *InitOptions) { o.Card.P2PAddress = "ash:0" },
		`"a,b:1"`:           func(o *InitOptions) { o.Card.P2PAddress = "a,b:1" },
		"http or https":     func(o *InitOptions) { o.Card.RPCURL = "ash:26657" },
		"a card is public":  func(o *InitOptions) { o.Card.RPCURL = "https://me:secret@ash" },
		"app.validator_key": func(o *InitOptions) { o.Card.ValidatorKey = "beef" },
		"both listen":       func(o *InitOptions) { o.P2PListen = "0.0.0.0:26657" },
	} {
		home, opts := t.TempDir(), InitOptions{Card: Card{Name: "ash", Power: 1}}
		change(&opts)
		_, err := Init(home, opts)
		if wantInputError(t, err, want); len(must(os.ReadDir(home))) > 0 {
			t.Errorf("%s: files are left", want)
		}
	}
}

func TestReadCard(t *testing.T) {
	_, p := founders(t, "ash")
	card, path := p.Cards[0], filepath.Join(t.TempDir(), "card.json")
	text := string(card.encode())
	write(t, path, "\ufeff"+strings.NewReplacer("\n", "\r\n", card.ValidatorKey, strings.ToUpper(card.ValidatorKey), "ash.example", "Ash.Example").Replace(text))
	if got := must(ReadCard(path)); got != card {
		t.Errorf("got %+v, want %+v", got, card)
	}
	for want, edit := range map[string][2]string{
		"upgrade fairbind": {`"format": 1`, `"format": 2`}, `"powr"`: {`"power"`, `"powr"`},
		"publisher_key": {card.PublisherKey, ""}, "node_id": {card.NodeID, "beef"},
	} {
		write(t, path, strings.Replace(text, edit[0], edit[1], 1))
		if _, err := ReadCard(path); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOrderDoesNotChangeGenesis(t *testing.T) {
	_, p := founders(t, "ash", "birch", "cedar", "elm")
	a, b, c := p.Cards[0].PublisherKey, p.Cards[1].PublisherKey, p.Cards[2].PublisherKey
	p.AnyoneMayRegister, p.Admins, p.Registrars = false, []string{a, b, c}, []string{a, b}
	dir := t.TempDir()
	first := must(Assemble(dir, p))
	if first.Hash != hashOf([]byte(read(dir, genesisFile))) || first.Params.AdminThreshold != 2 || len(first.Notes) > 0 {
		t.Errorf("got %+v", first)
	}
	for _, v := range must(config.LoadGenesis(filepath.Join(dir, genesisFile))).Governance().Validators {
		if !slices.ContainsFunc(p.Cards, func(c Card) bool {
			return bytes.Equal(c.Validator().PublicKey, v.PublicKey) && bytes.Equal(c.Validator().PublisherKey, v.PublisherKey)
		}) {
			t.Errorf("%v is on no card", v)
		}
	}
	slices.Reverse(p.Cards)
	p.Admins, p.Registrars, p.Time = []string{c, strings.ToUpper(a), b}, []string{b, a}, p.Time.In(time.FixedZone("", 3600))
	// A file that differed would be refused.
	if second := must(Assemble(dir, p)); second.Hash != first.Hash {
		t.Errorf("the hashes are %s and %s", first.Hash, second.Hash)
	}
	p.Cards[0].Power = 15
	_, err := Assemble(dir, p)
	wantInputError(t, err, "is not overwritten")
	if notes := must(Assemble(t.TempDir(), p)).Notes; len(notes) != 1 || !strings.HasPrefix(notes[0], "elm holds a third") {
		t.Errorf("the notes are %q", notes)
	}
}

func TestBadPlans(t *testing.T) {
	_, good := founders(t, "ash", "birch")
	for want, change := range map[string]func(*Plan){
		"same name":            func(p *Plan) { p.Cards[1].Name = "ASH" },
		"same validator_key":   func(p *Plan) { p.Cards[1].ValidatorKey = p.Cards[0].ValidatorKey },
		"same rpc_url":         func(p *Plan) { p.Cards[1].RPCURL = p.Cards[0].RPCURL },
		"invalid chain id":     func(p *Plan) { p.ChainID = "my chain" },
		"the year 9999":        func(p *Plan) { p.Time = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC) },
		"admin_threshold is 1": func(p *Plan) { p.AdminThreshold = 1 },
		"there are 2":          func(p *Plan) { p.MaxValidators = 1 },
		"1 MiB limit":          func(p *Plan) { p.MaxValidators, p.Share = 256, 4096 },
		"nobody could ever":    func(p *Plan) { p.AnyoneMayRegister = false },
	} {
		p := good
		p.Cards = slices.Clone(p.Cards)
		change(&p)
		_, err := Assemble(t.TempDir(), p)
		wantInputError(t, err, want)
	}
}

func TestJoin(t *testing.T) {
	homes, p := founders(t, "ash", "birch", "late")
	dir, ash, birch := t.TempDir(), p.Cards[0].Peer(), p.Cards[1].Peer()
	p.Cards = p.Cards[:2]
	hash := must(Assemble(dir, p)).Hash
	_, err := Join(homes[0], dir, strings.Repeat("0", 64))
	wantInputError(t, err, "has the hash "+hash)
	write(t, filepath.Join(dir, genesisFile), strings.ReplaceAll(read(dir, genesisFile), "\n", "\r\n"))
	for i, want := range []string{"", ash, ash + "," + birch} {
		for range 2 {
			joined := must(Join(homes[i], dir, hash))
			if got := must(config.LoadSettings(homes[i], nil)).P2P.PersistentPeers; got != want || (joined.Power == 10) != (i < 2) || len(joined.Notes) > 0 {
				t.Errorf("node %d dials %q, after %+v", i, got, joined)
			}
		}
	}
	p.ChainID, dir = "another", t.TempDir()
	must(Assemble(dir, p))
	_, err = Join(homes[0], dir, "")
	wantInputError(t, err, "is not overwritten")
}

func TestJoinDoesNotTrustTheAssembler(t *testing.T) {
	homes, p := founders(t, "ash", "birch")
	dir := t.TempDir()
	p.Cards[0].PublisherKey = p.Cards[1].ValidatorKey
	must(Assemble(dir, p))
	honest := must(client.LoadConfig(dir))
	forged := honest
	forged.Trust = append([]string{strings.Repeat("AB", 32)}, honest.Trust...)
	write(t, filepath.Join(dir, clientFile), string(forged.Encode()))
	notes := strings.Join(must(Join(homes[0], dir, "")).Notes, "\n")
	if !strings.Contains(notes, "which is not this node's") || !strings.Contains(notes, "does not trust just") || read(homes[0], clientFile) != string(honest.Encode()) {
		t.Errorf("the notes are %q, and the client has\n%s", notes, read(homes[0], clientFile))
	}
	write(t, filepath.Join(dir, peersFile), "\n"+p.Cards[0].NodeID+`@a"b:1`)
	_, err := Join(homes[1], dir, "")
	wantInputError(t, err, "peers.txt:2")
}

func TestUnknownVariables(t *testing.T) {
	got := UnknownVariables([]string{
		"FAIRBIND_HOME=x", "FAIRBIND_RPC_LADDR=x", "FAIRBIND_MEMPOOL_KEEP_INVALID_TXS_IN_CACHE=x", "FAIRBIND_APP_RETAIN_BLOCKS=x", "FAIRBIND_APP_RETAIN=x",
	})
	if !slices.Equal(got, []string{"FAIRBIND_APP_RETAIN"}) {
		t.Errorf("got %q", got)
	}
}

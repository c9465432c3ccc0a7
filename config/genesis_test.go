package config

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	cmttypes "github.com/cometbft/cometbft/types"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

var someKey = hex.EncodeToString(ed25519.GenPrivKeyFromSecret([]byte("key")).PubKey().Bytes())

func newGenesis(change func(*Params)) (*Genesis, error) {
	var validators []cmttypes.GenesisValidator
	for _, name := range []string{"a", "b"} {
		validators = append(validators, cmttypes.GenesisValidator{Name: name, PubKey: ed25519.GenPrivKeyFromSecret([]byte(name)).PubKey(), Power: 10})
	}
	params := DefaultParams()
	params.Registrars = []string{someKey}
	change(&params)
	return NewGenesis("test", time.Unix(1_800_000_000, 0), validators, params)
}

func goodGenesis(t *testing.T) *Genesis {
	g, err := newGenesis(func(*Params) {})
	must(t, err)
	return g
}

func encode(t *testing.T, g *Genesis) []byte {
	data, err := g.Encode()
	must(t, err)
	return data
}

func loadGenesis(t *testing.T, data []byte) (*Genesis, error) {
	path := filepath.Join(t.TempDir(), "genesis.json")
	must(t, os.WriteFile(path, data, 0o600))
	return LoadGenesis(path)
}

func TestGenesisSurvivesItsFile(t *testing.T) {
	data := encode(t, goodGenesis(t))
	var fields map[string]map[string]json.RawMessage
	_ = json.Unmarshal(data, &fields) // only the objects among the fields decode
	reordered := goodGenesis(t)
	var err error
	reordered.Doc.AppState, err = json.Marshal(fields["app_state"])
	must(t, err)
	for _, saved := range [][]byte{data, encode(t, reordered), append([]byte("\xef\xbb\xbf"), bytes.ReplaceAll(data, []byte("\n"), []byte("\r\n"))...)} {
		g, err := loadGenesis(t, saved)
		must(t, err)
		if again := encode(t, g); !bytes.Equal(again, data) {
			t.Errorf("read back as\n%s", again)
		}
	}
}

func TestBadParams(t *testing.T) {
	for want, change := range map[string]func(*Params){
		"share is 63":             func(p *Params) { p.Share = UpdatePlaces - 1 },
		"share is 4097":           func(p *Params) { p.Share = MaxPlaces + 1 },
		"resource_share is 2049":  func(p *Params) { p.ResourceShare = p.Share + 1 },
		"max_execute is 63":       func(p *Params) { p.MaxExecute = UpdatePlaces - 1 },
		"max_validators is -1":    func(p *Params) { p.MaxValidators = -1 },
		"there are 2 validators":  func(p *Params) { p.MaxValidators = 1 },
		"1 MiB limit":             func(p *Params) { p.MaxValidators = 100 },
		"too small for the share": func(p *Params) { p.MaxValidators, p.ResourceShare, p.Share = 256, 256, 256 },
		"admin_threshold is 0":    func(p *Params) { p.Admins = []string{someKey} },
		"admin_threshold is 1":    func(p *Params) { p.AdminThreshold = 1 },
		"listed twice":            func(p *Params) { p.Admins, p.AdminThreshold = []string{someKey, someKey}, 2 },
		"registrars: ":            func(p *Params) { p.Registrars = []string{"beef"} },
		"contradicts":             func(p *Params) { p.AnyoneMayRegister = true },
		"nobody could ever":       func(p *Params) { p.Registrars = nil },
	} {
		_, err := newGenesis(change)
		wantError(t, err, want)
	}
}

func TestBadGenesisFiles(t *testing.T) {
	type doc = cmttypes.GenesisDoc
	for want, change := range map[string]func(*doc){
		"genesis_time is missing":       func(d *doc) { d.GenesisTime = time.Time{} },
		"chain_id":                      func(d *doc) { d.ChainID = "" },
		"initial_height":                func(d *doc) { d.InitialHeight = 2 },
		"app_hash":                      func(d *doc) { d.AppHash = []byte{1} },
		"vote_extensions_enable_height": func(d *doc) { d.ConsensusParams = nil },
		"raise max_bytes":               func(d *doc) { d.ConsensusParams.Block.MaxBytes-- },
		"there are 0 validators":        func(d *doc) { d.Validators = nil },
		"has power 0":                   func(d *doc) { d.Validators[0].Power = 0 },
		"listed twice":                  func(d *doc) { d.Validators[1] = d.Validators[0] },
		"no Ed25519 key":                func(d *doc) { d.Validators[0].PubKey = nil },
		`validator "a"`:                 func(d *doc) { d.Validators[0].PubKey = ed25519.PubKey{1} },
		"app_state":                     func(d *doc) { d.AppState = nil },
		`app_state: "share" cannot`:     func(d *doc) { d.AppState = []byte(`{"format":1,"share":"x"}`) },
		"shaer":                         func(d *doc) { d.AppState = []byte(`{"format":1,"shaer":1}`) },
		"upgrade":                       func(d *doc) { d.AppState = []byte(`{"format":3}`) },
	} {
		g := goodGenesis(t)
		change(g.Doc)
		_, err := loadGenesis(t, encode(t, g))
		wantError(t, err, want)
	}
	_, err := loadGenesis(t, []byte(`{"chain_id":"c","validators":[{"address":"none"}]}`))
	wantError(t, err, "validators: ")
	for _, text := range []string{"", "null", "[]", "{", `{"genesis_time":"2027-01-01T00:00:00Z","validators":[null]}`} {
		_, err := loadGenesis(t, []byte(text))
		wantError(t, err, "genesis.json")
	}
}

func TestDefaultsFitEverySizeOfSet(t *testing.T) {
	for validators, want := range map[int][2]int{1: {2048, 1024}, 8: {2048, 1024}, 16: {2048, 256}, 32: {512, 128}, 64: {128, 64}, 256: {64, 64}} {
		p := ParamsFor(validators)
		p.AnyoneMayRegister = true
		if err := p.validate(); err != nil || [2]int{p.Share, p.ResourceShare} != want || p.blockBytes(1<<20) > 100<<20 {
			t.Errorf("%d validators get %+v: %v", validators, p, err)
		}
	}
}

package homekeys

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func text(keys string) []byte { return []byte("policy: team\n" + keys + "\nresources: {}\n") }

func anything(*policyfile.File) error { return nil }

func TestEverySpellingOfANameWithoutAKeyGetsTheSameKey(t *testing.T) {
	home := Home(t.TempDir())
	first, err := home.Complete("f", text("agents: [alice, owner, gateway, Zoë Q]"), anything)
	check(t, err)
	held, err := home.Held(first.Agents)
	if check(t, err); len(held) != 4 || held["alice"].Name != "alice" || held["owner"].Name == Owner || len(first.Gateways) != 1 || len(first.Warnings) > 0 {
		t.Fatalf("the agents have %v, and the file is %+v", held, first)
	}
	for _, keys := range []string{
		"agents:\n  alice:\n  owner: null\n  gateway: {}\n  Zoë Q: ~",
		"gateways: [gateway]\nagents: {alice, owner, gateway, Zoë Q}",
		fmt.Sprintf("agents: {alice: \"%x\", owner, gateway, Zoë Q}", first.Agents["alice"]),
	} {
		again, err := home.Complete("f", text(keys), anything)
		if check(t, err); !reflect.DeepEqual(again, first) {
			t.Errorf("%q gives %+v, want %+v", keys, again, first)
		}
	}
	for keys, want := range map[string]string{
		"agents: [alice, alice]": "twice",
		"agents: [[alice]]":      "is a list",
		fmt.Sprintf("agents: {alice, bob: \"%x\"}", first.Agents["alice"]): "same key",
	} {
		if _, err := home.Complete("f", text(keys), anything); err == nil || !strings.Contains(err.Error(), want) || !strings.HasPrefix(err.Error(), "f:2:") {
			t.Errorf("%q gives %v, want %q", keys, err, want)
		}
	}
}

func TestOnlyAnAdoptedPolicyIsCompleted(t *testing.T) {
	home := Home(t.TempDir())
	made, err := home.Complete("f", text("agents: {alice}"), anything)
	check(t, err)
	if _, err := home.Parse("f", text("agents: {alice}")); err == nil {
		t.Error("a missing key is taken from the home")
	}
	if file, err := home.Parse("f", text("")); err != nil || len(file.Gateways) > 0 {
		t.Errorf("a file without gateways gives %+v, %v", file, err)
	}
	check(t, home.Adopt("team"))
	if file, err := home.Parse("f", text("agents: {alice}")); err != nil || !reflect.DeepEqual(file, made) {
		t.Errorf("the adopted file gives %+v, %v", file, err)
	}
	if _, err := home.Parse("f", text("agents: {bob}")); err == nil || !strings.Contains(err.Error(), "key new bob") {
		t.Errorf("an agent with no key anywhere gives %v", err)
	}
}

func TestARefusedFileMakesNoKeys(t *testing.T) {
	home := Home(t.TempDir())
	_, invalid := home.Complete("f", text("agents: [alice]\nutc_offset: x"), anything)
	_, refused := home.Complete("f", text("agents: [alice]"), func(*policyfile.File) error { return errors.New("no") })
	if names, err := keyring.List(string(home)); invalid == nil || refused == nil || err != nil || len(names) > 0 {
		t.Errorf("after %v and %v, the home has %v (%v)", invalid, refused, names, err)
	}
}

package policyfile

import (
	"crypto/ed25519"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

func testKey(i uint32) ed25519.PublicKey {
	seed := binary.BigEndian.AppendUint32(make([]byte, ed25519.SeedSize-4), i)
	return ed25519.PublicKey(ed25519.NewKeyFromSeed(seed)[ed25519.SeedSize:])
}

var keyA, keyB = hex.EncodeToString(testKey(1)), hex.EncodeToString(testKey(2))

var sampleYAML = `policy: ops
witness: opening
agents:
  alice: ` + keyA + `
  zoé: ` + keyB + `
resources:
  tokens:
    capacity: 1000
    hold: 30s
    allow:
      - agents: [alice]
        action: POST /v1/chat
  last-call:
    allow:
      - agents: [zoé, alice]
        action: POST /v1/🚀
`

var sampleJSON = `{
  "policy": "ops",
  "agents": {"alice": "` + keyA + `", "zoé": "` + keyB + `"},
  "resources": {
    "last-call": {"allow": [{"agents": ["alice", "zoé"], "action": "POST /v1/🚀"}]},
    "tokens": {"capacity": 1000, "hold": "30s",
      "allow": [{"agents": ["alice"], "action": "POST /v1/chat"}]}
  }
}
`

var sample = &File{
	Name:    "ops",
	Witness: WitnessOpening,
	Agents:  map[string]ed25519.PublicKey{"alice": testKey(1), "zoé": testKey(2)},
	Resources: []Resource{
		{Name: "last-call", Capacity: 1, Allow: []Permission{{"alice", "POST /v1/🚀"}, {"zoé", "POST /v1/🚀"}}},
		{Name: "tokens", Capacity: 1000, Hold: 30 * time.Second, Allow: []Permission{{"alice", "POST /v1/chat"}}},
	},
}

func edit(text string, oldNew ...string) string { return strings.NewReplacer(oldNew...).Replace(text) }
func editYAML(oldNew ...string) string          { return edit(sampleYAML, oldNew...) }
func editJSON(oldNew ...string) string          { return edit(sampleJSON, oldNew...) }

func toUTF16(order binary.AppendByteOrder, text string) string {
	var raw []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return string(raw)
}

func mustParse(t *testing.T, text string) *File {
	t.Helper()
	file, err := Parse("ops.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return file
}

// withoutWarnings is for the sample, whose rocket no request spells so.
func withoutWarnings(file *File) *File {
	file.Warnings = nil
	return file
}

var variants = map[string]string{
	"clean":              sampleYAML,
	"byte-order mark":    "\uFEFF" + sampleYAML,
	"CRLF":               editYAML("\n", "\r\n"),
	"CR":                 editYAML("\n", "\r"),
	"UTF-16 by Notepad":  toUTF16(binary.LittleEndian, "\uFEFF"+editYAML("\n", "\r\n")),
	"UTF-16 unmarked":    toUTF16(binary.BigEndian, sampleYAML),
	"trailing space":     editYAML("\n", " \t\n"),
	"blank lines":        editYAML("\n", "\n  \n"),
	"no last newline":    strings.TrimSpace(sampleYAML),
	"document markers":   "# ops\n---\n" + sampleYAML + "...\n",
	"empty document":     sampleYAML + "---\n",
	"NFD, once":          editYAML("zoé:", "zoe\u0301:"),
	"upper-case key":     editYAML(keyA, strings.ToUpper(keyA)),
	"single agent":       editYAML("[alice]", "alice"),
	"repeated agent":     editYAML("[alice]", "[alice, alice]"),
	"repeated rule":      sampleYAML + "      - {agents: alice, action: POST /v1/🚀}\n",
	"grouped digits":     editYAML("1000", "1_000"),
	"Helm's float":       editYAML("1000", "1e+03"),
	"Python's float":     editJSON("1000", "1000.0"),
	"hold in words":      editYAML("30s", "30 seconds"),
	"key with 0x":        editYAML(keyA, "0x"+keyA),
	"x-defaults":         "x-defaults: &d {hold: 30s}\n.team: &t [alice]\n" + editYAML("hold: 30s", "<<: *d", "[alice]", "*t"),
	"JSON with a schema": editJSON(`"policy"`, `"$schema": "policy.schema.json", "policy"`),
	"quoted values":      editYAML("1000", `"1000"`, "30s", "'0.5m'"),
	"block text":         editYAML("POST /v1/chat", "|\n          POST /v1/chat"),
	"aliases":            editYAML("[alice]", "[&a alice]", "zoé, alice", "zoé, *a"),
	"merge key":          editYAML("- agents: [alice]", "- &r\n        agents: [alice]", "- agents: [zoé", "- <<: *r\n        agents: [zoé"),
	"merge list":         editYAML("capacity: 1000", "<<: [{capacity: 1000, hold: 1s}, {capacity: 2}]"),
	"JSON":               sampleJSON,
	"JSON in UTF-16":     toUTF16(binary.LittleEndian, "\uFEFF"+sampleJSON),
	"JSON with tabs":     "\t" + editJSON("  ", "\t", ": ", "\n\t:"),
	"JSON escapes":       editJSON("/", `\/`, "é", `\u00e9`, "🚀", `\ud83d\ude80`),
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for name, text := range variants {
		t.Run(name, func(t *testing.T) {
			if got := withoutWarnings(mustParse(t, text)); !reflect.DeepEqual(got, sample) {
				t.Errorf("got %+v\nwant %+v", got, sample)
			}
		})
	}
}

func TestNamesStayAsTyped(t *testing.T) {
	for _, name := range []string{"no", "007", "1e3", "null", "2024-01-02", "Zoé"} {
		if got := mustParse(t, editYAML("alice", name)).Resources[1].Allow[0].Agent; got != name {
			t.Errorf("agent %s was read as %q", name, got)
		}
	}
	digits := "58" + strings.Repeat("66", 31) // the base point
	if got := mustParse(t, editYAML(keyA, digits)).Agents["alice"]; hex.EncodeToString(got) != digits {
		t.Errorf("key %s was read as %x", digits, got)
	}
	mustParse(t, editJSON("alice", "Zoé"))
}

func TestExplicitRevocation(t *testing.T) {
	if file := mustParse(t, "policy: ops\nresources: {}"); len(file.Resources) != 0 {
		t.Errorf("got %+v", file)
	}
	file := mustParse(t, "policy: ops\nagents: {}\nresources:\n  r:\n    allow: []")
	if want := []Resource{{Name: "r", Capacity: 1}}; !reflect.DeepEqual(file.Resources, want) {
		t.Errorf("got %+v", file)
	}
}

func TestTruncationIsNotRevocation(t *testing.T) {
	for i := range strings.Index(sampleYAML, "POST") {
		if file, err := Parse("ops.yaml", []byte(sampleYAML[:i])); err == nil {
			t.Errorf("the first %d bytes were read as %+v", i, file)
		}
	}
}

var mistakes = []struct{ text, want string }{
	{"# nothing\n", `1: the file is empty`},
	{"```yaml\n" + sampleYAML, `1: invalid YAML: found character that cannot start any token; remove the Markdown`},
	{editYAML(" ops", "\u00A0ops"), `1: invalid YAML: mapping values are not allowed in this context; the line has a no-break space`},
	{"- a\n", `1: the policy is a list`},
	{editYAML("policy: ops\n", ""), `1: missing key "policy"`},
	{editYAML("ops", "Ops"), `1: invalid policy name "Ops"`},
	{editYAML("ops", strings.Repeat("o", 65)), `1: invalid policy name`},
	{editYAML("opening", "ZK"), `2: unknown witness "ZK"; did you mean "zk"?`},
	{editYAML("opening", ""), `2: "witness" has no value`},
	{editYAML(keyA, ""), `4: the public key of agent "alice" has no value`},
	{editYAML(keyA, keyA[1:]), `4: agent "alice": public key starting`},
	{editYAML("alice", strings.Repeat("a", 129)), `4: agent name "` + strings.Repeat("a", 40) + `"... is 129 bytes long, over the limit of 128`},
	{editYAML(keyB, strings.ToUpper(keyA)), `5: agent "zoé" has the same key as "alice" on line 4`},
	{editYAML("alice:", "zoe\u0301:"), `5: duplicate key "zoé", first on line 4`},
	{editYAML("é", "\xe9"), `5: byte 0xe9 is not UTF-8`},
	{editYAML("tokens", "tok\u200Bens"), `7: resource name "tok\u200bens" has an invisible character`},
	{editYAML("capacity", "capactiy"), `8: unknown key "capactiy" in resource "tokens"; did you mean "capacity"?`},
	{editYAML("capacity", "budget"), `8: unknown key "budget" in resource "tokens"; expected the keys capacity, hold, allow`},
	{editYAML("1000", ""), `8: "capacity" has no value`},
	{editYAML("30s", "30"), `9: invalid hold "30"`},
	{editYAML("30s", "1 month"), `9: invalid hold "1 month"`},
	{editYAML("30s", "0s"), `9: hold "0s" is not between 1ms and 8760h`},
	{editYAML("30s", "8760h1ms"), `9: hold "8760h1ms" is not between`},
	{editYAML("30s", "1.5ms"), `9: hold "1.5ms" is not a whole number`},
	{editYAML("    hold", "\thold"), `9: invalid YAML: found a tab character that violates indentation; indent with spaces`},
	{editYAML("[alice]", "[carol]"), `11: unknown agent "carol"; add it under the top-level "agents", or remove it here too`},
	{editYAML("[alice]", "[Alice]"), `11: unknown agent "Alice"; did you mean "alice"?`},
	{editYAML("[alice]", "alice, zoé"), `11: unknown agent "alice, zoé"; write several agents in brackets`},
	{editYAML("[alice]", ""), `11: "agents" has no value`},
	{editYAML("[alice]", "[alice"), `11: invalid YAML`},
	{editYAML("[alice]", "*team"), `11: invalid YAML: unknown anchor`},
	{editYAML("[alice]", "&a [*a]"), `11: alias "*a" refers to a value that contains it`},
	{editYAML("        action: POST /v1/chat\n", ""), `11: missing key "action"`},
	{editYAML("POST /v1/chat", "null"), `12: "action" has no value`},
	{editYAML("POST /v1/chat", "[a, b]"), `12: "action" is a list`},
	{editYAML("POST /v1/chat", "!env X"), `12: YAML tag "!env"`},
	{editYAML("POST /v1/chat", `"a\nb"`), `12: action "a\nb" has a control character`},
	{editYAML("POST /v1/chat", "a\x1bb"), `12: invalid YAML: control characters`},
	{editYAML("POST /v1/chat", strings.Repeat("a", 1025)), `12: action "aaa`},
	{editYAML("last-call", "tokens"), `13: duplicate key "tokens", first on line 7`},
	{editYAML("  last-call", "   last-call"), `13: invalid YAML`},
	{sampleYAML + "---\npolicy: b\n", `17: a second YAML document`},
	{editJSON(`"ops",`, `"ops", // ours`), `2: invalid JSON`},
	{editJSON("🚀", `\ud83d`), "5: action \"POST /v1/\uFFFD\" has a character lost"},
	{editJSON("last-call", "tokens"), `6: duplicate key "tokens", first on line 5`},
	{editJSON("1000", "null"), `6: "capacity" has no value`},
	{editJSON("1000", "1e-3"), `6: invalid capacity "1e-3"`},
	{editJSON(`["alice"]`, `["carol"]`), `7: unknown agent "carol"`},
	{sampleJSON + "{}", `10: invalid JSON`},
}

func TestMistakesAreNamedWithTheirLine(t *testing.T) {
	for _, m := range mistakes {
		if _, err := Parse("ops.yaml", []byte(m.text)); err == nil || !strings.HasPrefix(err.Error(), "ops.yaml:"+m.want) {
			t.Errorf("got %v\nwant ops.yaml:%s", err, m.want)
		}
	}
}

func wantError(t *testing.T, text, want string) {
	t.Helper()
	if _, err := Parse("ops.yaml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestCapacityIsAPlainNumber(t *testing.T) {
	for _, text := range strings.Fields("0 -1 +1 1.5 1.000 1.0005e3 1,000 010 0x10 1_ 1__0 1k 4611686018427387905 18446744073709551616") {
		wantError(t, editYAML("1000", text), fmt.Sprintf("ops.yaml:8: invalid capacity %q", text))
	}
	if got := mustParse(t, editJSON("1000", "4611686018427387903")).Resources[1].Capacity; got != MaxCapacity-1 {
		t.Errorf("a capacity beyond float64 was read as %d", got)
	}
}

func TestLoad(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("ops.yaml", []byte(variants["UTF-16 by Notepad"]), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := Load("ops.yaml"); err != nil || !reflect.DeepEqual(withoutWarnings(got), sample) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestLimits(t *testing.T) {
	wantError(t, strings.Repeat("#", MaxFileBytes+1), "limit of 16 MiB")

	bomb := "a0: &a0 [x]\n"
	for i := range 64 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d]\n", i+1, i)
	}
	wantError(t, bomb, "aliases expand the file past the limit of 256 MiB")

	full := widePolicy(MaxPermissions)
	if got := len(mustParse(t, full).Resources); got != MaxPermissions {
		t.Errorf("read %d resources", got)
	}
	wantError(t, widePolicy(MaxPermissions+1), "ops.yaml:65540: the policy passes the limit of 65536 permissions")
}

func widePolicy(resources int) string {
	text := fmt.Appendf(nil, "policy: ops\nagents: {a: %s}\nresources:\n", keyA)
	for i := range resources {
		text = fmt.Appendf(text, "  r%d: {allow: [{agents: a, action: x}]}\n", i)
	}
	return string(text)
}

// The time per resource should not grow with their number.
func BenchmarkParse(b *testing.B) {
	for _, n := range []int{MaxPermissions / 16, MaxPermissions} {
		raw := []byte(widePolicy(n))
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				if _, err := Parse("ops.yaml", raw); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range variants {
		f.Add([]byte(text))
	}
	for _, m := range mistakes {
		f.Add([]byte(m.text))
	}
	located := regexp.MustCompile(`^f:[1-9][0-9]*: .+$`)
	f.Fuzz(func(t *testing.T, raw []byte) {
		file, err := Parse("f", raw)
		if err != nil {
			if len(raw) < maxSearchBytes/2 && !located.MatchString(err.Error()) {
				t.Fatalf("error is not one located line: %q", err)
			}
			return
		}
		for i, r := range file.Resources {
			if r.Capacity < 1 || r.Capacity > MaxCapacity || i > 0 && file.Resources[i-1].Name >= r.Name {
				t.Fatalf("bad resource %+v", r)
			}
			for j, p := range r.Allow {
				if file.Agents[p.Agent] == nil || p.Action == "" || p.Action != Normalize(p.Action) || j > 0 && r.Allow[j-1] == p {
					t.Fatalf("bad permission %+v", p)
				}
			}
		}
	})
}

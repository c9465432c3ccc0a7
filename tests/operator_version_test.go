package tests

import (
	"fmt"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"testing"
)

func TestOperatorVersion(t *testing.T) {
	t.Parallel()
	got := decode[struct {
		Version, Go, CometBFT string
		Formats               map[string]int
	}](t, expect(t, 0, t.TempDir(), "version", "--json").stdout)
	if got.Version == "" || got.Go != runtime.Version() || !strings.Contains(string(readFile(t, "..", "go.mod")), "github.com/cometbft/cometbft "+got.CometBFT+"\n") {
		t.Errorf("got %+v", got)
	}
	sources := map[string][2]string{
		"store": {"internal/state/store/store.go", "Format"}, "card": {"internal/validator/founding/card.go", "CardFormat"},
		"call": {"internal/remote/gatewayapi/gatewayapi.go", "Format"}, "journal": {"fairmempool/journal.go", "journalFormat"},
		"snapshot": {"abci/snapshot.go", "snapshotFormat"}, "genesis": {"config/genesis.go", "genesisFormat"},
		"envelope": {"fairmempool/envelope.go", "envelopeVersion"}, "grant": {"client/grant.go", "grantFormat"},
		"receipt": {"client/receipt.go", "receiptFormat"}, "key": {"internal/base/keyring/keyfile.go", "format"},
	}
	if len(got.Formats) != len(sources) {
		t.Errorf("the formats are %v", got.Formats)
	}
	for name, source := range sources {
		if !regexp.MustCompile(fmt.Sprintf(`\b%s += %d\b`, source[1], got.Formats[name])).Match(readFile(t, "..", source[0])) {
			t.Errorf("the %s format is given as %d, which is not %s in %s", name, got.Formats[name], source[1], source[0])
		}
	}
}

func TestOperatorCompletion(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	for _, name := range []string{"alice", "alma", "bob"} {
		expect(t, 0, home, "key", "new", name)
	}
	for line, want := range map[string]string{
		"reserve a.grant --key al":            "alice\nalma\n:",
		"policy publish ops.yaml --key b":     "bob\n:",
		"use --home " + home + "/no --key al": ":",
		"start --set app.retain":              "app.retain_blocks=\n:",
		"gene":                                "genesis\n:",
	} {
		if got := expect(t, 0, home, append([]string{"__completeNoDesc"}, strings.Fields(line)...)...).stdout; !strings.HasPrefix(got, want) {
			t.Errorf("%q is completed with %q, want %q", line, got, want)
		}
	}
	bash := exec.Command("bash", "-c", "source /dev/stdin && complete -p fairbind")
	bash.Stdin = strings.NewReader(expect(t, 0, home, "completion", "bash").stdout)
	if out, err := bash.CombinedOutput(); err != nil || !strings.Contains(string(out), "__start_fairbind") {
		t.Errorf("bash does not take the script: %v: %s", err, out)
	}
}

package tests

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
)

func unpack(t *testing.T, archive, home string) {
	t.Helper()
	unzipped, err := gzip.NewReader(bytes.NewReader(readFile(t, archive)))
	check(t, err)
	for files := tar.NewReader(unzipped); ; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			return
		}
		check(t, err)
		if path := filepath.Join(home, header.Name); header.Typeflag == tar.TypeDir {
			check(t, os.MkdirAll(path, 0o700))
		} else {
			data, err := io.ReadAll(files)
			check(t, errors.Join(err, os.WriteFile(path, data, 0o600)))
		}
	}
}

// Each archive is a home that scripts/fixture.sh made with an earlier format.
func TestWhatEarlierVersionsStoredStillOpens(t *testing.T) {
	t.Parallel()
	archives, err := filepath.Glob("testdata/stored/*.tar.gz")
	if err != nil || len(archives) == 0 {
		t.Fatal("no archives: ", err)
	}
	for _, archive := range archives {
		f := fixture{home: t.TempDir()}
		unpack(t, archive, f.home)
		text := func(name string) string { return strings.TrimSpace(string(readFile(t, f.home, name))) }
		for _, receipt := range []string{"before.receipt", "after.receipt"} {
			expect(t, 0, f.home, "verify", receipt)
		}
		n := startNetwork(t, f.home)

		// The journal still holds a use that no block has, and nobody sends it again.
		journalled, err := base64.StdEncoding.DecodeString(text("journalled.tx"))
		check(t, err)
		eventually(t, "the journalled use has executed", func() bool {
			return run(f.home, "status", client.ID(sha256.Sum256(journalled)).String()).code == 0
		})
		after, err := client.ReadReceipt(filepath.Join(f.home, "after.receipt"))
		check(t, err)
		if r := f.do(t, 0, "submit", text("decided.tx")); r.Tx != after.Tx || r.Height != after.Height {
			t.Errorf("%s: the decided command is now %+v", archive, r)
		}
		if r := f.do(t, 0, "submit", text("unsent.tx")); r.Outcome != authz.Reserved || r.Repeat {
			t.Errorf("%s: the unsent command is %+v", archive, r)
		}
		for _, witness := range []string{"opening", "certificate", "zk"} {
			grant := witness + ".tokens.grant"
			f.do(t, 0, "reserve", grant, "--key", "alice", "--amount", "100", "--use")
			if s := f.status(t, grant); s.Held != 0 || s.Used != map[string]uint64{"opening": 107, "certificate": 107, "zk": 108}[witness] {
				t.Errorf("%s: %s stands at %+v", archive, grant, s)
			}
		}
		// The same file and secrets must still give the same commitment and grants.
		for _, witness := range []string{"opening", "certificate"} {
			grant := expect(t, 0, f.home, "policy", "grant", witness+".yaml", "--agent", "alice", "--resource", "unit").stdout
			old, err := client.ReadGrant(filepath.Join(f.home, witness+".unit.grant"))
			if check(t, err); grant != string(old.Encode()) {
				t.Errorf("%s: the %s grant is now %s", archive, witness, grant)
			}
		}
		if _, err := os.Stat(filepath.Join(f.home, "team.yaml")); err == nil {
			checkStoredTeam(t, f)
		}
		expect(t, 0, f.home, "audit")
		check(t, n.stop())

		// A format from the future is refused, with what to do about it.
		for file, args := range map[string][]string{"before.receipt": {"verify"}, "zk.unit.grant": {"status"}} {
			check(t, os.WriteFile(filepath.Join(f.home, file), []byte(strings.Replace(text(file), `"format": `, `"format": 99`, 1)), 0o600))
			if out := expect(t, 2, f.home, append(args, file)...); !strings.Contains(out.stderr, "upgrade fairbind") {
				t.Errorf("%s: %s", file, out)
			}
		}
	}
}

// checkStoredTeam is for an archive with periods, nesting and charges.
func checkStoredTeam(t *testing.T, f fixture) {
	t.Helper()
	expect(t, 0, f.home, "verify", "team.receipt")
	if grant := expect(t, 0, f.home, "policy", "grant", "team.yaml", "--agent", "alice", "--resource", "daily").stdout; grant != string(readFile(t, f.home, "team.grant")) {
		t.Errorf("the nested grant is now %s", grant)
	}
	f.do(t, 0, "reserve", "team.grant", "--key", "alice", "--amount", "5", "--use")
	if team := f.status(t, "team.grant").Levels[1]; team.Used != 25 || team.Held != 3 || team.Uncharged != 0 {
		t.Errorf("the team stands at %+v", team)
	}
	(&guarded{fixture: f}).serve(t, nil, "gateway", "--id", "gw", "--policy", "team", "--upstream", "http://127.0.0.1:1", "--key", "llm", "--meter", "fixed", "--cost", "GET /*=20")
}

package catchup

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/config"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func write(t *testing.T, path string, data []byte) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, data, 0o600)); err != nil {
		t.Fatal(err)
	}
}

func TestSettingsKeepTheOperatorsLines(t *testing.T) {
	home := t.TempDir()
	path := config.SettingsFile(home)
	write(t, path, []byte("# ours\r\n[statesync] # later\r\n  enable=false\r\nchunk_fetchers = 2\r\n\r\n[rpc]\r\nmax_open_connections = 7"))
	for height := range int64(2) {
		plan := Plan{TrustHeight: 5 + height, TrustHash: "AB", RPCServers: []string{"http://a", "http://b"}, Peers: []string{"x@a:1", "y@b:1"}}
		data, err := plan.settings(path)
		if err != nil {
			t.Fatal(err)
		}
		write(t, path, data)
		s, err := config.LoadSettings(home, nil)
		if err != nil {
			t.Fatal(err)
		}
		if got := s.StateSync; !got.Enable || got.TrustHeight != plan.TrustHeight || !slices.Equal(got.RPCServers, plan.RPCServers) || got.ChunkFetchers != 2 ||
			s.P2P.PersistentPeers != "x@a:1,y@b:1" || s.RPC.MaxOpenConnections != 7 || !strings.HasPrefix(string(data), "# ours\n") {
			t.Fatalf("got\n%s", data)
		}
	}
	write(t, path, []byte("statesync = {enable = false}\n"))
	if _, err := (Plan{}).settings(path); !errors.Is(err, ErrUnfit) {
		t.Errorf("an inline table: %v", err)
	}
}

func TestAFenceOnlyRises(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state.json")
	for _, step := range [][2]int64{{9, 9}, {4, 9}, {12, 12}} {
		if got, err := raise(path, step[0]); err != nil || got != step[1] {
			t.Fatalf("raising to %d gives %d, %v", step[0], got, err)
		}
	}
}

func TestNoFenceThatTheChainCannotPass(t *testing.T) {
	s := survey{asked: 1, tips: []tip{{signers: []*pb.Signer{{PublicKey: []byte("a"), Power: 10}, {PublicKey: []byte("b"), Power: 11}, {Power: 12}}}}}
	if err := s.goesOnWithout([]byte("a")); err == nil {
		t.Error("one node speaks for a set of three")
	}
	s.asked, s.tips = 2, append(s.tips, s.tips[0])
	if small, third := s.goesOnWithout([]byte("a")), s.goesOnWithout([]byte("b")); small != nil || !errors.Is(third, ErrUnfit) {
		t.Errorf("with 10 of 33: %v; with 11: %v", small, third)
	}
}

package tomlfile

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

type settings struct {
	Size    int           `mapstructure:"size"`
	Timeout time.Duration `mapstructure:"timeout"`
}

func fileWith(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestValuesAsTemplatesRenderThem(t *testing.T) {
	for _, text := range []string{"size = 1e+06\ntimeout = '1d'", "size = '1e+06'\ntimeout = '24 hours'"} {
		var got settings
		if err := Load(fileWith(t, text), nil, &got); err != nil || got != (settings{1e6, 24 * time.Hour}) {
			t.Errorf("%q gives %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"size = 1.000", "size = 1000.5", "size = 1e300", "timeout = 1e+06"} {
		if got := new(settings); Load(fileWith(t, text), nil, got) == nil {
			t.Errorf("%q gives %+v", text, got)
		}
	}
}

func TestDoubts(t *testing.T) {
	for text, want := range map[string]string{
		"": "sets nothing", "\uFEFF# to do\n[rpc]\n": "sets nothing", "[rpc]\nladdr = 'a'\nLaddr = 'b'": "rpc.laddr is also set as Laddr", "[rpc]\nladdr = ''": "",
	} {
		if got := strings.Join(Doubts(fileWith(t, text)), "\n"); !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("%q gives %q, want %q", text, got, want)
		}
	}
	got := Misspelt[settings]([]string{"FAIRBIND_TIME_OUT=1s", "FAIRBIND_SIZE=1", "FAIRBIND_HOME=/", "FAIRBIND_SERVICE_HOST=a", "SIZES=1"})
	if !slices.Equal(got, []string{`FAIRBIND_TIME_OUT is not a setting, and is ignored; did you mean "FAIRBIND_TIMEOUT"?`}) {
		t.Errorf("got %q", got)
	}
}

func TestAPastedLineIsNamedWithItsCause(t *testing.T) {
	for text, want := range map[string]string{"```toml\n": "code fence", "\nsize =\u00a01": "U+00A0", "timeout = “1s”": "curly quotes"} {
		if err := Load(fileWith(t, text), nil, new(settings)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

package userfile

import (
	"bytes"
	"strings"
	"testing"
	"unicode/utf8"
)

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v, want %q", err, want)
	}
}

func TestDecodeReadsEveryUnicodeForm(t *testing.T) {
	const want = "a: café\nb: 一 🚀 \uFFFD\n"
	for _, eol := range []string{"\n", "\r\n", "\r"} {
		text := strings.ReplaceAll(want, "\n", eol)
		forms := []string{text, bom + text, bom + bom + text}
		for _, enc := range []wideEncoding{utf16LE, utf16BE, utf32LE, utf32BE} {
			raw, err := enc.codec.NewEncoder().String(text)
			if err != nil {
				t.Fatal(err)
			}
			forms = append(forms, enc.mark+raw)
			if enc.name == "UTF-16" {
				forms = append(forms, raw)
			}
		}
		for _, raw := range forms {
			if got, err := Decode([]byte(raw)); err != nil || string(got) != want {
				t.Errorf("Decode(%q) = %q, %v", raw, got, err)
			}
		}
	}
}

func TestDecodeNeverGuesses(t *testing.T) {
	for raw, want := range map[string]string{
		"a\r\nb\rcaf\xe9\n":                 "line 3: byte 0xe9 is not UTF-8",
		"\xff\xfea\x00\n\x00b":              "line 2: broken UTF-16",
		"\xff\xfe\n\x00\x3d\xd8a\x00\n\x00": "line 2: broken UTF-16",
		"\xfe\xff\xdc\x00":                  "line 1: broken UTF-16",
		"\xff\xfe\x00\x00\x00\x00\x11\x00":  "line 1: broken UTF-32",
		"policy: ops\nagents:\x00\n":        "line 2: found a NUL byte",
		"\x00\x00\x00\x00":                  "line 1: found a NUL byte",
	} {
		_, err := Decode([]byte(raw))
		wantError(t, err, want)
	}
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"", "{}\r\n", "\xff\xfe1\x00", "\x001\x002", "\x00\x00\xfe\xff\x00", `{"a":[{"A":1}]}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		_ = CheckJSON(raw)
		text, err := Decode(raw)
		if err != nil {
			return
		}
		if again, err := Decode(text); err != nil || !bytes.Equal(again, text) || !utf8.Valid(text) {
			t.Fatalf("%q is not clean: it decodes to %q, %v", text, again, err)
		}
	})
}

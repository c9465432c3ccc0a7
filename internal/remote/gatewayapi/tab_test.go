package gatewayapi

import (
	"net/http"
	"strings"
	"testing"
)

func TestASlipIsAsDocumented(t *testing.T) {
	s := Slip{SinceMs: 0x0102, Use: [32]byte{'u'}, Call: 3, Binding: [32]byte{'b'}}
	zeros := func(n int) string { return strings.Repeat("\x00", n) }
	want := "\x00\x00\x00\x10fairbind/slip/v1\x00\x00\x00\x01c\x00\x00\x00\x50" + zeros(6) + "\x01\x02u" + zeros(31) + zeros(7) + "\x03b" + zeros(31)
	if got := s.Signed("c"); string(got) != want {
		t.Fatalf("got %q, want %q", got, want)
	}
	if read, err := ReadSlip(http.Header{TabHeader: {s.String()}}); err != nil || *read != s {
		t.Fatalf("it is read as %+v, %v", read, err)
	}
}

func FuzzASlipHasOneSpelling(f *testing.F) {
	for _, s := range []Slip{{SinceMs: 1}, {SinceMs: -1}, {SinceMs: 9, Call: MaxTabCalls + 1}} {
		f.Add(s.String())
	}
	f.Fuzz(func(t *testing.T, text string) {
		s, err := ReadSlip(http.Header{TabHeader: {text}})
		if err == nil && (s.String() != text || s.SinceMs <= 0 || s.Call > MaxTabCalls) {
			t.Fatalf("%q is read as %+v", text, s)
		}
	})
}

package gatewayapi

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"testing"
)

// Clients in other languages follow docs/gateway.md, from which this value was worked out.
func TestBindingIsAsDocumented(t *testing.T) {
	const want = "0fc2e2e09c503ffe26f3d61799ea634d5301c9f5d3689dadf48cda82b003ef88"
	// The spaces do not survive the wire.
	header := http.Header{"Content-Type": {" text/plain "}}
	got := Terms{ID: "gw1", Instance: "ABC"}.Binding(bytes.Repeat([]byte{4}, 32), "POST /v1/chat?a=1", header, sha256.Sum256([]byte("hello")))
	if hex.EncodeToString(got) != want {
		t.Fatalf("got %x, want %s", got, want)
	}
}

func TestBoundHeadersAreAsDocumented(t *testing.T) {
	const want = "29d72904b54eea2d9a1dd06537a04662ed8463edbe26d13d8ab7d295cfa35c63"
	terms := Terms{ID: "gw1", Instance: "ABC", BoundHeaders: []string{"accept", "content-type", "cookie", "if-match", "range"}}
	header := http.Header{"Range": {"bytes=0-1 "}, "If-Match": {"x", "y"}, "Cookie": {"a=1;b=2"}, "Accept": {""}, "User-Agent": {"any"}}
	if got := terms.Binding(bytes.Repeat([]byte{4}, 32), "GET /a", header, sha256.Sum256(nil)); hex.EncodeToString(got) != want {
		t.Fatalf("got %x, want %s", got, want)
	}
}

func TestSignedBytesAreAsDocumented(t *testing.T) {
	const want = "\x00\x00\x00\x10fairbind/call/v1\x00\x00\x00\x01c\x00\x00\x00\x02tx\x00\x00\x00\x01b"
	if got := Signed("c", []byte("tx"), []byte("b")); string(got) != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}

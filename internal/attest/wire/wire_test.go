package wire

import (
	"testing"

	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

func TestDecodeAcceptsOneEncoding(t *testing.T) {
	const key, power = "\x0a\x01k", "\x10\x05"
	for data, ok := range map[string]bool{
		key + power: true, key: true, "": true,
		power + key: false, key + key: false, key + "\x10\x00": false, key + "\x10\x85\x00": false,
		key + power + "\x18\x01": false, key + "\x10": false,
	} {
		if err := Decode([]byte(data), new(pb.Validator)); (err == nil) != ok {
			t.Errorf("%x: %v", data, err)
		}
	}
}

func TestCount(t *testing.T) {
	data := Encode(&pb.Proof{Path: make([][]byte, 3), Links: []*pb.SignedHeader{{Signers: []*pb.Signer{{}, {}}}, {Signers: []*pb.Signer{{}, {}}}}})
	if n, err := Count(data, 3); n != 3 || err != nil {
		t.Errorf("counted %d hashes, %v", n, err)
	}
	if n, err := Count(data, 6, 5); n != 4 || err != nil {
		t.Errorf("counted %d signers, %v", n, err)
	}
	if _, err := Count(data[:len(data)-1], 3); err == nil {
		t.Error("counted in a message that is cut short")
	}
}

func TestField(t *testing.T) {
	// A number in field 1, then field 2 twice, each with text in its field 1.
	data := []byte("\x08\x05\x12\x03\x0a\x01a\x12\x03\x0a\x01b")
	if got := Field(data, 2, 1); string(got) != "a" {
		t.Errorf("got %q", got)
	}
	for name, got := range map[string][]byte{
		"a number": Field(data, 1), "absent": Field(data, 2, 2), "too deep": Field(data, 2, 1, 1),
		"cut short": Field(data[:6], 2, 1), "behind a group": Field(append([]byte{0x1b, 0x1c}, data...), 2),
	} {
		if got != nil {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestFrame(t *testing.T) {
	const want = "\x00\x00\x00\x02v1\x00\x00\x00\x00\x00\x00\x00\x03abc"
	if got := Frame("v1", nil, []byte("abc")); string(got) != want {
		t.Errorf("got %x, want %x", got, want)
	}
}

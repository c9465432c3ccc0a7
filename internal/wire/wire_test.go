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

func TestFrame(t *testing.T) {
	const want = "\x00\x00\x00\x02v1\x00\x00\x00\x00\x00\x00\x00\x03abc"
	if got := Frame("v1", nil, []byte("abc")); string(got) != want {
		t.Errorf("got %x, want %x", got, want)
	}
}

package fairmempool

import (
	"bytes"
	"testing"

	"github.com/fairbind/fairbind/internal/attest/wire"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

func FuzzEnvelopesDecodeAsTheGeneratedCodeWould(f *testing.F) {
	const report, command, signature, version = "\x0a\x03\x0a\x01v", "\x12\x01c", "\x1a\x01s", "\x78\x01"
	for _, seed := range []string{
		version, report + report + command + "\x12\x00" + signature + version, command + report + version,
		report + command + report + version, command + signature + command + version, version + command,
		"\x12\x81\x00c" + version, "\x92\x00\x01c" + version, "\x0a\x83\x00\x0a\x01v" + version, "\x10\x01" + version, "\x12\x05c",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var want pb.Envelope
		valid := wire.Decode(data, &want) == nil && want.Version == envelopeVersion
		got, err := Rules{Limits: Limits{Share: len(data)}}.decodeEnvelope(data, len(data))
		if (err == nil) != valid || (valid && !bytes.Equal(wire.Encode(got), data)) {
			t.Fatalf("got %v, %v; valid is %t, as %v", got, err, valid, &want)
		}
	})
}

package docs_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/keyring"
	"github.com/fairbind/fairbind/internal/base/userfile"
	pb "github.com/fairbind/fairbind/proto/fairbind/v1"
)

// The helpers below follow wire.md and share no code with the product, as a
// client in another language would.

func frame(parts ...[]byte) (out []byte) {
	for _, p := range parts {
		out = append(binary.BigEndian.AppendUint32(out, uint32(len(p))), p...)
	}
	return out
}

func sum(data []byte) []byte {
	s := sha256.Sum256(data)
	return s[:]
}

func field(number byte, parts ...[]byte) []byte {
	value := slices.Concat(parts...)
	return append(binary.AppendUvarint([]byte{number<<3 | 2}, uint64(len(value))), value...)
}

func varint(number byte, n uint64) []byte { return binary.AppendUvarint([]byte{number << 3}, n) }

func page(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// exampleFiles has the product read the page's key file and grant.
func exampleFiles(t *testing.T) (ed25519.PrivateKey, *client.Grant) {
	t.Helper()
	example := func(heading string) []byte {
		_, section, _ := strings.Cut(page(t, "wire.md"), "### "+heading)
		_, block, _ := strings.Cut(section, "```json")
		block, _, _ = strings.Cut(block, "```")
		return []byte(block)
	}
	home := t.TempDir()
	if err := userfile.Create(filepath.Join(home, "keys", "alice.key"), example("Keys")); err != nil {
		t.Fatal(err)
	}
	key, badKey := keyring.Load(home, "alice")
	grant, badGrant := client.ParseGrant(example("Grants"))
	if err := errors.Join(badKey, badGrant); err != nil {
		t.Fatal(err)
	}
	return key, grant
}

func TestSigningExamples(t *testing.T) {
	const chainID = "example-1"
	key, grant := exampleFiles(t)
	public, nonce := []byte(key[32:]), bytes.Repeat([]byte{2}, 16)
	resource := sum(frame([]byte("fairbind/resource/v1"), grant.ResourceSalt[:], []byte(grant.Resource)))
	action := sum(frame([]byte("fairbind/action/v1"), grant.ActionSalt[:], []byte(grant.Action)))
	if client.ID(resource) != grant.ResourceID() || client.ID(action) != grant.ActionID() {
		t.Fatal("the product derives other ids than the page")
	}
	sign := func(command []byte, body *pb.Command) (message, signature, tx []byte) {
		message = frame([]byte("fairbind/command/v1"), []byte(chainID), command)
		signature = ed25519.Sign(key, message)
		tx = slices.Concat(field(1, command), field(2, field(1, public), field(2, signature)))
		body.Nonce = nonce
		made, err := authz.Sign(chainID, body, key)
		if err != nil || !bytes.Equal(made.Tx, tx) || !made.SignedFor(chainID) {
			t.Fatalf("the product signs otherwise than the page: %v", err)
		}
		return message, signature, tx
	}

	witness := grant.Witness
	permit := field(1, field(1, []byte("ops")), varint(2, 1), field(3, resource), field(4, action), varint(5, 1), field(7, witness))
	reserve := slices.Concat(field(1, nonce), field(2, permit, varint(2, 1)))
	message, signature, tx := sign(reserve, &pb.Command{Kind: &pb.Command_Reserve{Reserve: &pb.Reserve{
		Permit: &pb.Permit{Policy: "ops", Epoch: 1, Resource: resource, Action: action, Ceiling: 1, Witness: witness}, Amount: 1,
	}}})
	use := slices.Concat(field(1, nonce), field(3, field(1, []byte("ops")), field(2, resource), field(3, action), field(4, sum(tx))))
	_, _, useTx := sign(use, &pb.Command{Kind: &pb.Command_Use{Use: &pb.Settle{Policy: "ops", Resource: resource, Action: action, Reservation: sum(tx)}}})

	text := regexp.MustCompile(`\s+`).ReplaceAllString(page(t, "wire.md"), "")
	for name, value := range map[string][]byte{
		"public key": public, "resource id": resource, "action id": action, "command": reserve,
		"signed bytes": message[:len(message)-len(reserve)], "signature": signature, "tx": tx, "id": sum(tx),
		"use tx": useTx, "use id": sum(useTx),
	} {
		if !strings.Contains(text, strings.ReplaceAll(name, " ", "")+hex.EncodeToString(value)) {
			t.Errorf("wire.md lacks: %s %x", name, value)
		}
	}
}

func TestEveryOutcomeIsListedWithItsCode(t *testing.T) {
	text := page(t, "wire.md")
	for number := range pb.Outcome_name {
		outcome := authz.Outcome(number)
		if row := fmt.Sprintf("| `%s` | %d |", outcome, outcome.Code()); outcome != authz.Unknown && !strings.Contains(text, row) {
			t.Errorf("wire.md lacks the row %s", row)
		}
	}
}

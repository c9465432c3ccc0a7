package httpserve

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func newPair(t *testing.T, serial int64) (cert, key []byte) {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(serial)}
	cert, err = x509.CreateCertificate(nil, template, template, public, private)
	check(t, err)
	key, err = x509.MarshalPKCS8PrivateKey(private)
	check(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
}

func TestARenewedCertificateIsServedOnceItsKeyIsThere(t *testing.T) {
	certFile, keyFile := filepath.Join(t.TempDir(), "cert"), filepath.Join(t.TempDir(), "key")
	cert, key := newPair(t, 1)
	check(t, os.WriteFile(certFile, []byte("\uFEFF"+strings.ReplaceAll(string(cert), "\n", "\r\n")), 0o600))
	check(t, os.WriteFile(keyFile, key, 0o600))
	var reported error
	config, err := TLS(certFile, keyFile, func(err error) { reported = err })
	check(t, err)
	want := func(serial int64) {
		t.Helper()
		pair, err := config.GetCertificate(nil)
		if check(t, err); pair.Leaf.SerialNumber.Int64() != serial {
			t.Fatalf("serves certificate %s, want %d", pair.Leaf.SerialNumber, serial)
		}
	}
	want(1)
	cert, key = newPair(t, 2)
	check(t, os.WriteFile(certFile, cert, 0o600))
	if want(1); reported == nil {
		t.Error("a certificate with the wrong key is not reported")
	}
	check(t, os.WriteFile(keyFile, key, 0o600))
	want(2)
}

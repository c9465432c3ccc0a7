package httpserve

import (
	"cmp"
	"crypto/tls"
	"fmt"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

const maxPEMBytes = 1 << 20

// TLS serves the certificate that two files hold at the time of each handshake.
// While they are broken or half renewed, it reports that and serves the last good one.
func TLS(certFile, keyFile string, report func(error)) (*tls.Config, error) {
	pair, err := userfile.Follow(func() (*tls.Certificate, error) {
		cert, badCert := userfile.Read(certFile, maxPEMBytes)
		key, badKey := userfile.Read(keyFile, maxPEMBytes)
		pair, badPair := tls.X509KeyPair(cert, key)
		if err := cmp.Or(badCert, badKey, badPair); err != nil {
			return nil, fmt.Errorf("loading the TLS certificate: %w", err)
		}
		return &pair, nil
	}, report, certFile, keyFile)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return pair.Get(), nil },
		MinVersion:     tls.VersionTLS12,
	}, nil
}

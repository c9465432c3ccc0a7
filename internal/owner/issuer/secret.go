package issuer

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/userfile"
)

const (
	secretFormat   = 1
	maxSecretBytes = 4096
)

func secretPath(home, policy string) string { return filepath.Join(home, "policies", policy+".secret") }

func loadSecret(home, policy string) (Secret, error) {
	path := secretPath(home, policy)
	data, err := userfile.Read(path, maxSecretBytes)
	if err != nil {
		return Secret{}, err
	}
	var file struct {
		Format int    `json:"format"`
		Secret string `json:"secret"`
	}
	if err := userfile.DecodeJSON(data, secretFormat, &file); err != nil {
		return Secret{}, userfile.InFile(path, err)
	}
	secret, err := client.ParseID(file.Secret)
	if err != nil {
		// The cause would quote the secret.
		return Secret{}, fmt.Errorf("%s is damaged: restore it from a backup", path)
	}
	return Secret(secret), nil
}

// ensureSecret returns the policy's secret, which it makes if there is none.
func ensureSecret(home, policy string) (Secret, error) {
	var fresh Secret
	rand.Read(fresh[:])
	err := userfile.Create(secretPath(home, policy), fmt.Appendf(nil, `{"format":%d,"secret":"%x"}`+"\n", secretFormat, fresh[:]))
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return Secret{}, err
	}
	return loadSecret(home, policy)
}

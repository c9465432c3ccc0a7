package keyring

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"strings"

	"github.com/fairbind/fairbind/internal/base/userfile"
)

// APIKeyPrefix starts every API key, so that one can be told from a vendor's.
const APIKeyPrefix = "fb-"

var validAPIKey = regexp.MustCompile(`^` + APIKeyPrefix + `[A-Za-z0-9]{26,125}$`)

// APIKeyPath names the file of the API key with which a proxy lets a program spend as
// the named key.
func APIKeyPath(home, name string) (string, error) {
	path, err := keyPath(home, name)
	return strings.TrimSuffix(path, extension) + ".apikey", err
}

// APIKey returns the API key in a file, which it makes if there is none.
func APIKey(path string) (string, error) {
	text, err := userfile.Read(path, maxFileBytes)
	if errors.Is(err, fs.ErrNotExist) {
		// Of two processes that make it at once, both read the winner's.
		if err = userfile.Create(path, randomAPIKeyFile()); err == nil || errors.Is(err, fs.ErrExist) {
			text, err = userfile.Read(path, maxFileBytes)
		}
	}
	if err != nil {
		return "", err
	}
	var file struct {
		Format int    `json:"format"`
		APIKey string `json:"api_key"`
	}
	// No error quotes the file.
	switch err := json.Unmarshal(text, &file); {
	case file.Format > format:
		return "", userfile.InFile(path, fmt.Errorf("it has format %d, newer than the %d this version reads; upgrade fairbind", file.Format, format))
	case err != nil || file.Format < 1 || !validAPIKey.MatchString(file.APIKey):
		return "", userfile.InFile(path, errors.New("damaged API key file; delete it to get a new API key"))
	}
	return file.APIKey, nil
}

// ReplaceAPIKey puts a new API key in a file.
func ReplaceAPIKey(path string) error { return userfile.Replace(path, randomAPIKeyFile(), 0o600) }

func randomAPIKeyFile() []byte {
	return fmt.Appendf(nil, `{"format":%d,"api_key":"%s%s"}`+"\n", format, APIKeyPrefix, rand.Text())
}

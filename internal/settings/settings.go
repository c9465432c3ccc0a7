// Package settings reads TOML settings through viper: the file, then the
// environment, then flags.
package settings

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/go-viper/mapstructure/v2"
	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/viper"

	"github.com/fairbind/fairbind/internal/userfile"
)

const maxFileBytes = 1 << 20

// Load fills the struct v, which holds the defaults. A key such as rpc.laddr
// is FAIRBIND_RPC_LADDR in the environment. flags holds the keys that the
// command line set.
func Load[T any](path string, flags map[string]string, v *T) error {
	data, err := userfile.Read(path, maxFileBytes)
	if err != nil {
		return err
	}
	source := viper.NewWithOptions(viper.ExperimentalBindStruct(), viper.EnvKeyReplacer(strings.NewReplacer(".", "_", "-", "_")))
	source.SetConfigType("toml")
	source.SetEnvPrefix("fairbind")
	source.AutomaticEnv()
	if err := source.ReadConfig(bytes.NewReader(data)); err != nil {
		if e, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := e.Position()
			err = &userfile.LineError{Line: line, Err: e}
		}
		return userfile.InFile(path, err)
	}
	for key, value := range flags {
		source.Set(key, value)
	}
	var read mapstructure.Metadata
	err = source.Unmarshal(v, func(c *mapstructure.DecoderConfig) {
		c.Metadata = &read
		c.DecodeHook = mapstructure.ComposeDecodeHookFunc(mapstructure.DecodeHookFuncValue(refuseGuesses), c.DecodeHook)
	})
	if err != nil {
		_, cause, _ := strings.Cut(err.Error(), "\n\n")
		return fmt.Errorf("%s, or the environment: %s", path, strings.ReplaceAll(cause, "\n", "; "))
	}
	if len(read.Unused) > 0 {
		return fmt.Errorf("%s: unknown setting %q", path, slices.Min(read.Unused))
	}
	return nil
}

// refuseGuesses stops the conversions that would silently change a value.
func refuseGuesses(from, to reflect.Value) (any, error) {
	switch {
	case to.Type() == reflect.TypeFor[time.Duration]() && from.Kind() != reflect.String && !from.IsZero():
		return nil, fmt.Errorf(`%v needs quotes and a unit, such as "%[1]vs"`, from)
	case to.CanInt() && (from.CanFloat() || from.Kind() == reflect.Bool):
		return nil, fmt.Errorf("%v is not a whole number", from)
	}
	return from.Interface(), nil
}

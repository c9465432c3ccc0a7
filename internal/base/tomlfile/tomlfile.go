// Package tomlfile reads TOML settings through viper: the file, then the
// environment, then flags.
package tomlfile

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-viper/mapstructure/v2"
	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/viper"

	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/base/userfile"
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
			err = &userfile.LineError{Line: line, Err: withHint(e, data, line)}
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

// withHint names what a pasted line has, and the parser stumbles over.
func withHint(err error, data []byte, line int) error {
	lines := strings.Split(string(data), "\n")
	text := lines[min(max(line, 1), len(lines))-1]
	switch r, pasted := spelling.Pasted(text); {
	case strings.HasPrefix(text, "```"):
		return fmt.Errorf("%w; remove the Markdown code fence", err)
	case strings.ContainsAny(text, "“”‘’"):
		return fmt.Errorf("%w; the line has curly quotes, type straight ones", err)
	case pasted:
		return fmt.Errorf("%w; the line has %U, type it again", err, r)
	}
	return err
}

// wholeNumber also takes 1e+06, as Helm writes a million. A small float may be
// 1.000, which is a thousand in some countries.
func wholeNumber(v reflect.Value) (int64, bool) {
	if v.CanFloat() && v.Float() >= 1000 && v.Float() < 1<<53 {
		return spelling.Whole(strconv.FormatFloat(v.Float(), 'f', -1, 64))
	}
	return spelling.Whole(v.String())
}

// refuseGuesses stops the conversions that would silently change a value.
func refuseGuesses(from, to reflect.Value) (any, error) {
	text, duration := from.Kind() == reflect.String, to.Type() == reflect.TypeFor[time.Duration]()
	number, whole := wholeNumber(from)
	switch {
	case duration && !text && !from.IsZero():
		return nil, fmt.Errorf(`%v needs quotes and a unit, such as "%[1]vs"`, from)
	case duration && text:
		d, err := spelling.Duration(from.String())
		if err != nil {
			return nil, fmt.Errorf("%.80q is not a duration: %w", from, err)
		}
		return d.String(), nil
	case to.CanInt() && (text || from.CanFloat()) && whole:
		return number, nil
	case to.CanInt() && (from.CanFloat() || from.Kind() == reflect.Bool):
		return nil, fmt.Errorf("%v is not a whole number", from)
	case to.CanInt() && text:
		return nil, fmt.Errorf("%q is not a whole number in plain digits", from)
	case to.Kind() == reflect.Bool && (from.CanInt() || from.CanFloat() || (text && from.IsZero())):
		return nil, fmt.Errorf("%#v is not true or false", from)
	case to.Kind() == reflect.String && (from.CanFloat() || from.Kind() == reflect.Bool):
		return nil, fmt.Errorf("%v needs quotes", from)
	}
	return from.Interface(), nil
}

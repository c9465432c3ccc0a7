package main

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fairbind/fairbind/authz"
	"github.com/fairbind/fairbind/client"
	"github.com/fairbind/fairbind/internal/base/spelling"
	"github.com/fairbind/fairbind/internal/base/userfile"
)

func amountFlag(command *cobra.Command, to *uint64, name, usage string) {
	command.Flags().Func(name, usage, func(text string) (err error) {
		*to, err = parseAmount(text)
		return err
	})
}

// parseAmount reads units, or dollars as in '$0.25'.
func parseAmount(text string) (_ uint64, err error) {
	n, ok := wholeNumber(text)
	if strings.HasPrefix(text, "$") {
		if n, err = spelling.Dollars(text); err != nil {
			return 0, err
		}
		ok = true
	}
	if !ok || n < 1 || n > authz.MaxAmount {
		return 0, fmt.Errorf("it is not a whole number between 1 and %d", uint64(authz.MaxAmount))
	}
	return uint64(n), nil
}

// idFlag refuses the zero id, which stands for none and would spend something else.
func idFlag(command *cobra.Command, to *client.ID, name, usage string) {
	command.Flags().Func(name, usage, func(text string) (err error) {
		if *to, err = client.ParseID(text); err == nil && *to == (client.ID{}) {
			return errors.New("no command has the id zero")
		}
		return err
	})
}

func addHeader(h http.Header) func(string) error {
	return func(text string) error {
		name, value, ok := strings.Cut(text, ":")
		if !ok {
			return errors.New("it has no colon")
		}
		h.Add(strings.TrimSpace(name), strings.TrimSpace(value))
		return nil
	}
}

// A byteSize is a flag such as 512, 64KiB, 1Gi or 10MB.
type byteSize int64

func (b *byteSize) Type() string   { return "size" }
func (b *byteSize) String() string { return userfile.Size(int64(*b)) }

var (
	sizeText = regexp.MustCompile(`^(.*?) *([A-Za-z]*)$`)
	// A bare K, M or G is a power of 1000 to Kubernetes and of 1024 to nginx.
	sizeUnits = map[string]int64{
		"": 1, "b": 1, "bytes": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30,
	}
)

func (b *byteSize) Set(text string) error {
	if parts := sizeText.FindStringSubmatch(strings.TrimSpace(text)); parts != nil {
		unit := sizeUnits[strings.ToLower(parts[2])]
		if n, ok := wholeNumber(parts[1]); ok && unit > 0 && n >= 0 && n <= math.MaxInt64/2/unit {
			*b = byteSize(n * unit)
			return nil
		}
	}
	return errors.New("it is not a whole number of bytes, KiB, MiB, GiB, kB, MB or GB")
}

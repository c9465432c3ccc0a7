package userfile

import (
	"bytes"
	"errors"
	"fmt"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const bom = "\uFEFF"

// A wideEncoding is a Unicode encoding with code units of several bytes.
type wideEncoding struct {
	name  string
	mark  string
	codec encoding.Encoding
}

var (
	utf16LE = wideEncoding{"UTF-16", "\xff\xfe", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)}
	utf16BE = wideEncoding{"UTF-16", "\xfe\xff", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)}
	utf32LE = wideEncoding{"UTF-32", "\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)}
	utf32BE = wideEncoding{"UTF-32", "\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)}
)

// Decode turns UTF-8, UTF-16 or UTF-32 text with any line endings into UTF-8
// with LF and no byte-order mark. Anything else is a [LineError]: the bytes
// do not tell which code page they are in, and a guess would change names.
// Decode leaves raw unchanged.
func Decode(raw []byte) ([]byte, error) {
	text := raw
	if enc, ok := detect(raw); ok {
		var err error
		if text, err = enc.decode(raw); err != nil {
			return nil, err
		}
	}
	// A tool that keeps the mark as text and adds its own leaves two.
	text = bytes.TrimLeft(text, bom)
	if i := bytes.IndexByte(text, 0); i >= 0 {
		return nil, errorAfter(text[:i], errors.New("found a NUL byte: the file is damaged or is not text; save it as plain UTF-8"))
	}
	if err := checkUTF8(text); err != nil {
		return nil, err
	}
	return toLF(text), nil
}

func detect(raw []byte) (wideEncoding, bool) {
	// The mark of UTF-32LE begins with that of UTF-16LE.
	for _, enc := range []wideEncoding{utf32LE, utf32BE, utf16LE, utf16BE} {
		if bytes.HasPrefix(raw, []byte(enc.mark)) {
			return enc, true
		}
	}
	// Without a mark, UTF-16 shows in its ASCII characters: their NUL
	// halves are many, and all on one side.
	var nuls [2]int
	for i, b := range raw {
		if b == 0 {
			nuls[i%2]++
		}
	}
	evident := func(side, other int) bool { return side > len(raw)/8 && side > 4*other }
	switch {
	case evident(nuls[1], nuls[0]):
		return utf16LE, true
	case evident(nuls[0], nuls[1]):
		return utf16BE, true
	}
	return wideEncoding{}, false
}

func (enc wideEncoding) decode(raw []byte) ([]byte, error) {
	text, err := enc.codec.NewDecoder().Bytes(raw)
	if err != nil {
		return nil, fmt.Errorf("decoding %s: %w", enc.name, err)
	}
	// The decoder turns damage into U+FFFD without a word. Encoding again
	// tells that from a U+FFFD the file really holds.
	again, err := enc.codec.NewEncoder().Bytes(text)
	if err != nil {
		return nil, fmt.Errorf("decoding %s: %w", enc.name, err)
	}
	if bytes.Equal(again, raw) {
		return text, nil
	}
	good := 0
	for good < min(len(raw), len(again)) && raw[good] == again[good] {
		good++
	}
	before, err := enc.codec.NewDecoder().Bytes(raw[:good])
	if err != nil {
		return nil, fmt.Errorf("decoding %s: %w", enc.name, err)
	}
	return nil, errorAfter(before, fmt.Errorf("broken %s: the file is cut short or damaged; restore it, or save it again as UTF-8", enc.name))
}

func checkUTF8(text []byte) error {
	for i := 0; i < len(text); {
		r, n := utf8.DecodeRune(text[i:])
		if r == utf8.RuneError && n == 1 {
			return errorAfter(text[:i], fmt.Errorf("byte %#x is not UTF-8: the file may be in a legacy code page; save it as UTF-8", text[i]))
		}
		i += n
	}
	return nil
}

func toLF(text []byte) []byte {
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
}

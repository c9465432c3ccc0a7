package meter

import (
	"bufio"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/zstd"
)

// maxZstdWindow is the most that HTTP allows (RFC 9659).
const maxZstdWindow = 8 << 20

var errCompression = errors.New("the meter cannot undo the answer's compression")

func codings(header http.Header) (names []string) {
	for name := range strings.SplitSeq(strings.Join(header.Values("Content-Encoding"), ","), ",") {
		if name = strings.ToLower(strings.TrimSpace(name)); name != "" && name != "identity" {
			names = append(names, name)
		}
	}
	return names
}

var decoders = map[string]func(*bufio.Reader) (io.Reader, error){
	"gzip": openGzip, "x-gzip": openGzip,
	"deflate": func(r *bufio.Reader) (io.Reader, error) {
		// Some servers leave out the zlib wrapper.
		if head, _ := r.Peek(2); len(head) == 2 && head[0]&0x0f == 8 && (int(head[0])<<8|int(head[1]))%31 == 0 {
			return zlib.NewReader(r)
		}
		return flate.NewReader(r), nil
	},
	// With one worker it starts no goroutine, so it needs no closing.
	"zstd": func(r *bufio.Reader) (io.Reader, error) {
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
	},
}

// decompress is for an upstream that compresses though it was asked not to. It reads nothing yet.
func decompress(body io.ReadCloser, names []string) (io.ReadCloser, error) {
	if len(names) == 0 {
		return body, nil
	}
	open := decoders[strings.Join(names, ", ")]
	if open == nil {
		return nil, fmt.Errorf("%w: it does not know %.40q", errCompression, strings.Join(names, ", "))
	}
	return &decompressed{source: source{ReadCloser: body}, open: open}, nil
}

// A source remembers its error, to tell a broken connection from damaged data.
type source struct {
	io.ReadCloser
	err error
}

func (s *source) Read(p []byte) (n int, err error) {
	n, s.err = s.ReadCloser.Read(p)
	return n, s.err
}

type decompressed struct {
	source
	open  func(*bufio.Reader) (io.Reader, error)
	plain io.Reader
}

func (d *decompressed) Read(p []byte) (n int, err error) {
	if d.plain == nil {
		var plain io.Reader
		if plain, err = d.open(bufio.NewReader(&d.source)); err == nil {
			d.plain = plain
		}
	}
	if err == nil {
		n, err = d.plain.Read(p)
	}
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) && !errors.Is(err, d.err) {
		err = fmt.Errorf("%w: %w", errCompression, err)
	}
	return n, err
}

// members reads gzip that has one for each event. By itself, gzip.Reader keeps
// the end of a member until the next one has begun.
type members struct {
	from  *bufio.Reader
	gzip  gzip.Reader
	begun bool
}

func openGzip(r *bufio.Reader) (io.Reader, error) { return &members{from: r}, nil }

func (m *members) Read(p []byte) (int, error) {
	if !m.begun {
		if err := m.gzip.Reset(m.from); err != nil {
			return 0, err
		}
		m.gzip.Multistream(false)
		m.begun = true
	}
	n, err := m.gzip.Read(p)
	if errors.Is(err, io.EOF) {
		m.begun, err = false, nil
	}
	return n, err
}

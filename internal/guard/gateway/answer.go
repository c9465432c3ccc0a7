package gateway

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/textproto"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fairbind/fairbind/internal/remote/gatewayapi"
)

// A head is an answer's status and headers. An answer's file holds the headers
// as HTTP writes them, an empty line, and the body.
type head struct {
	status int
	header http.Header
}

func (h head) encode() []byte {
	var text bytes.Buffer
	_ = h.header.Write(&text) // a buffer takes anything
	return append(text.Bytes(), "\r\n"...)
}

func (h head) send(w http.ResponseWriter, outcome string) {
	w.Header()["Content-Type"] = nil // or net/http would guess one
	maps.Copy(w.Header(), h.header)
	w.Header().Set(gatewayapi.OutcomeHeader, outcome)
	// A shared cache would serve the answer to requests that have no receipt.
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(h.status)
}

// replay answers a use that is on record.
func (x *exchange) replay(r Record) *problem {
	// Without a stored answer, the cost may not be final.
	if x.use.account != nil && r.Bytes > 0 {
		x.w.Header().Set(gatewayapi.CostHeader, costText(r.Cost))
	}
	gone := func(why string) *problem {
		text := fmt.Sprintf("the upstream answered this request with status %d, and the answer is gone: %s", r.Status, why)
		return &problem{status: http.StatusGone, outcome: gatewayapi.Gone, text: text}
	}
	switch {
	case r.Status == 0 && r.Note == "":
		return unknown("the gateway stopped, or its disk failed, before it had stored an answer", nil)
	case r.Status == 0:
		return unknown(r.Note, nil)
	case r.Bytes == 0:
		return gone(r.Note)
	case time.Since(time.UnixMilli(r.TimeMs)) >= x.opts.AnswerAge:
		return gone(fmt.Sprintf("answers are kept for %s", x.opts.AnswerAge))
	}
	file, size, err := x.book.openAnswer()
	if errors.Is(err, fs.ErrNotExist) {
		return gone("it made room for newer ones")
	}
	if err != nil {
		return unavailable("the gateway cannot read the stored answer", err)
	}
	defer func() { _ = file.Close() }() // it was only read
	stored := bufio.NewReader(file)
	header, err := textproto.NewReader(stored).ReadMIMEHeader()
	if err != nil || size != r.Bytes {
		return gone("its file is damaged")
	}
	x.counter.told(gatewayapi.Replayed)
	head{r.Status, http.Header(header)}.send(x.w, gatewayapi.Replayed)
	if _, err := io.Copy(agentWriter{x.w}, stored); err != nil {
		x.log.Info("the stored answer broke off", "reason", err.Error())
		panic(http.ErrAbortHandler)
	}
	x.log.Info(gatewayapi.Replayed, "status", r.Status)
	return nil
}

// An agentWriter sends each write at once, and gives up on an agent that has
// stopped reading.
type agentWriter struct{ w http.ResponseWriter }

func (a agentWriter) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	control := http.NewResponseController(a.w)
	_ = control.SetWriteDeadline(time.Now().Add(agentPatience)) // the write fails if this does
	defer func() { _ = control.SetWriteDeadline(time.Time{}) }()
	n, err := a.w.Write(p)
	if err != nil {
		return n, err
	}
	return n, control.Flush()
}

// A tail copies a file that is still growing, and never holds up its writer.
type tail struct {
	end   atomic.Int64
	grown chan struct{}
	// wait says that the file is complete, and returns once all of it is copied.
	wait func() error
}

func startTail(w io.Writer, file io.ReaderAt, from int64) *tail {
	t := &tail{grown: make(chan struct{}, 1)}
	t.end.Store(from)
	result := make(chan error, 1)
	t.wait = sync.OnceValue(func() error {
		close(t.grown)
		return <-result
	})
	go func() {
		buffer := make([]byte, 32<<10)
		for range t.grown {
			end := t.end.Load()
			n, err := io.CopyBuffer(w, io.NewSectionReader(file, from, end-from), buffer)
			if from += n; err == nil && from < end {
				err = io.ErrUnexpectedEOF
			}
			if err != nil {
				result <- err
				return
			}
		}
		result <- nil
	}()
	return t
}

func (t *tail) grow(n int) {
	t.end.Add(int64(n))
	select {
	case t.grown <- struct{}{}:
	default:
	}
}

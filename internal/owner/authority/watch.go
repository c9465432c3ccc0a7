package authority

import (
	"bytes"
	"crypto/sha256"
	"os"
	"slices"
	"time"

	"github.com/cedar-policy/cedar-go"

	"github.com/fairbind/fairbind/internal/base/userfile"
	"github.com/fairbind/fairbind/internal/owner/policyfile"
)

// A watch tells when a file has changed and then stood still, so that one that
// is being saved is not taken for an edit.
type watch struct {
	seen, read os.FileInfo
	missing    bool
	taken      [sha256.Size]byte
}

// next returns each new content, and each fault, once.
func (w *watch) next(path string) ([]byte, error) {
	info, err := os.Stat(path)
	if err != nil {
		// An editor may remove the file for a moment.
		if gone := w.seen == nil && !w.missing; gone {
			// Its return is news, whatever it holds.
			w.missing, w.read, w.taken = true, nil, [sha256.Size]byte{}
			return nil, err
		}
		w.seen = nil
		return nil, nil
	}
	still := userfile.Unchanged(w.seen, info)
	if w.seen, w.missing = info, false; !still || userfile.Unchanged(w.read, info) {
		return nil, nil
	}
	text, err := userfile.Read(path, policyfile.MaxFileBytes)
	if after, err := os.Stat(path); err != nil || !userfile.Unchanged(info, after) {
		return nil, nil // it is being saved again
	}
	sum := sha256.Sum256(text)
	if err != nil {
		sum = sha256.Sum256([]byte(err.Error()))
	} else if time.Since(info.ModTime()) > 2*time.Second {
		// A write within the clock's tick would leave the time as it is, and so
		// would the chmod that mends a failed read.
		w.read = info
	}
	if sum == w.taken {
		return nil, nil
	}
	w.taken = sum
	if err == nil && text == nil {
		text = []byte{}
	}
	return text, err
}

// cutShort reports a valid file that is the start of the old one, and ends
// inside a line or has lost a rule that denies or a term of a budget. Other lines may
// be deleted from the end, as that is how owners revoke.
func cutShort(oldText, text []byte, old, file *policyfile.File) bool {
	lost, ok := bytes.CutPrefix(oldText, text)
	if !ok {
		return false
	}
	line, _, whole := bytes.Cut(lost, []byte("\n"))
	last := text[bytes.LastIndexByte(text, '\n')+1:]
	if whole && len(bytes.TrimSpace(line)) > 0 && len(bytes.TrimSpace(last)) > 0 {
		return true
	}
	if file.UTCOffset != old.UTCOffset || slices.ContainsFunc(file.Resources, func(r policyfile.Resource) bool {
		was := old.Resource(r.Name)
		return was != nil && (was.Per != r.Per || was.Within != r.Within)
	}) {
		return true
	}
	// With no permit left, all that is not forbidden is allowed.
	return count(file, cedar.Forbid) < count(old, cedar.Forbid) || (count(file, cedar.Permit) == 0 && count(old, cedar.Permit) > 0)
}

func count(file *policyfile.File, effect cedar.Effect) (n int) {
	for _, p := range file.Rules.Policies {
		if p.Effect() == effect {
			n++
		}
	}
	return n
}

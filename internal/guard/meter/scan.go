package meter

import (
	"bytes"
	"errors"

	"github.com/go-json-experiment/json/jsontext"
)

const (
	// maxValueBytes bounds a value that the meter keeps, such as the usage.
	maxValueBytes = 256 << 10
	// maxKeyBytes bounds a key that it looks for, even if each letter is an escape.
	maxKeyBytes = 384
)

var errTooLong = errors.New("it is longer than the limit of 256 KiB")

// A shape says which parts of a JSON value matter. Null never does.
type shape struct {
	// seen is called as the value begins.
	seen func(*tally)
	// take is given the whole value.
	take func(*tally, []byte)
	// keys is for an object, and each for an array.
	keys keys
	each *shape
	// done is called when such an object or array has ended.
	done func(*tally)
}

type keys map[string]*shape

// A scanner picks the parts that matter out of JSON that comes in pieces. Its
// memory does not grow with the input: it steps into a value only where the
// shape does, and passes over any other by counting brackets. So whatever a
// model writes, in a string or as a tool's arguments, is never taken for usage.
// A decoder would hold each string whole, and an image is one string.
type scanner struct {
	root  *shape
	tally *tally

	// open are the objects and arrays that it has stepped into.
	open []container
	// next is the shape of the value after the key that was just read.
	next *shape
	// lost says that the input is not JSON.
	lost bool

	// The rest is about the key or value that it is passing over.
	passing           bool
	depth             int
	quoted, escaped   bool
	isKey, overflowed bool
	room              int
	kept              []byte
}

type container struct {
	*shape
	object, wantsKey bool
}

func (s *scanner) reset() {
	*s = scanner{root: s.root, tally: s.tally, open: s.open[:0], kept: s.kept[:0]}
}

func (s *scanner) write(p []byte) {
	for len(p) > 0 && !s.lost {
		if s.passing {
			p = p[s.pass(p):]
		} else if s.step(p[0]) {
			p = p[1:]
		}
	}
}

// step takes a byte between values, or leaves it for pass.
func (s *scanner) step(c byte) (taken bool) {
	var in *container
	if len(s.open) > 0 {
		in = &s.open[len(s.open)-1]
	}
	switch {
	case c == ' ' || c == '\t' || c == '\n' || c == '\r':
	case in == nil:
		if s.lost = c != '{' && c != '['; !s.lost {
			return s.begin(c, s.root)
		}
	case c == ':':
	case c == ',':
		in.wantsKey = in.object
	case c == '}' || c == ']':
		if s.lost = in.object != (c == '}'); !s.lost && in.done != nil {
			in.done(s.tally)
		}
		s.open = s.open[:len(s.open)-1]
	case in.wantsKey:
		in.wantsKey, s.lost = false, c != '"'
		s.startPassing(true, maxKeyBytes)
		return false
	case in.object:
		return s.begin(c, s.next)
	default:
		return s.begin(c, in.each)
	}
	return true
}

func (s *scanner) begin(c byte, shape *shape) (taken bool) {
	if s.next = nil; shape == nil || c == 'n' {
		s.startPassing(false, 0)
		return false
	}
	if shape.seen != nil {
		shape.seen(s.tally)
	}
	switch {
	case c == '{' && shape.keys != nil, c == '[' && shape.each != nil:
		s.open = append(s.open, container{shape, c == '{', c == '{'})
		return true
	case shape.take != nil:
		s.next = shape
		s.startPassing(false, maxValueBytes)
	default:
		s.startPassing(false, 0)
	}
	return false
}

func (s *scanner) startPassing(isKey bool, room int) {
	s.passing, s.isKey, s.room, s.overflowed, s.kept = true, isKey, room, false, s.kept[:0]
}

// pass returns how much of p belongs to the key or value.
func (s *scanner) pass(p []byte) int {
	n, ended := s.extent(p)
	if s.overflowed = s.overflowed || len(s.kept)+n > s.room; !s.overflowed {
		s.kept = append(s.kept, p[:n]...)
	}
	if !ended {
		return n
	}
	shape := s.next
	s.passing, s.next = false, nil
	switch {
	case s.isKey && !s.overflowed:
		key := s.kept[1 : len(s.kept)-1]
		if bytes.IndexByte(key, '\\') >= 0 {
			key, _ = jsontext.AppendUnquote(nil, s.kept) // a bad escape matches no key
		}
		s.next = s.open[len(s.open)-1].keys[string(key)]
	case s.isKey || shape == nil:
	case s.overflowed:
		s.tally.broken = errTooLong
	default:
		shape.take(s.tally, s.kept)
	}
	return n
}

func (s *scanner) extent(p []byte) (n int, ended bool) {
	for i, c := range p {
		switch {
		case s.escaped:
			s.escaped = false
		case s.quoted:
			s.escaped = c == '\\'
			if s.quoted = c != '"'; !s.quoted && s.depth == 0 {
				return i + 1, true
			}
		case c == '"':
			s.quoted = true
		case c == '{' || c == '[':
			s.depth++
		case s.depth == 0:
			if c == ',' || c == '}' || c == ']' || c == ' ' || c == '\t' || c == '\n' || c == '\r' {
				return i, true
			}
		case c == '}' || c == ']':
			if s.depth--; s.depth == 0 {
				return i + 1, true
			}
		}
	}
	return len(p), false
}

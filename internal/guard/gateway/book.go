package gateway

import (
	"fmt"
	"io"
	"net/http"
	"time"
)

// A book keeps one call's record and answer, and knows what pays for it. An exchange
// calls its methods in this order, in the call's turn.
type book interface {
	lookUp() (r Record, found bool, p *problem)
	// openAnswer is for a call that was found, and needs no turn.
	openAnswer() (answer io.ReadCloser, size int64, err error)

	// enter judges what it can before the body is read. After it, leave must follow.
	enter() *problem
	// cover sets a metered call's maximum aside.
	cover(maximum uint64) *problem
	// begin, forget and put are durable once they return nil.
	begin(Record) error
	forget(why string) error
	newAnswer() (Spool, error)
	put(Record) error
	// end takes the last record, whose cost stands even if put has failed.
	end(r Record, written bool)
	leave()
}

// A single is the book of a use that pays for one call.
type single struct {
	*Gateway
	use *use
	// done is nil unless the call is admitted against an account.
	done func()
}

func (s *single) lookUp() (Record, bool, *problem) {
	r, found, err := s.store.Record(s.use.key())
	if err != nil {
		return r, false, unreadable(err)
	}
	if found || s.use.account != nil {
		return r, found, nil
	}
	// In this order, a record that is being dropped shows in one or the other.
	through, err := s.store.Dropped()
	if err != nil {
		return r, false, unreadable(err)
	}
	if s.use.height <= through {
		return r, false, forgotten()
	}
	return r, false, nil
}

func (s *single) openAnswer() (io.ReadCloser, int64, error) {
	file, err := s.store.OpenAnswer(s.use.id)
	if err != nil {
		return nil, 0, err
	}
	info, err := file.Stat()
	if err != nil {
		_ = file.Close() // it was not even read
		return nil, 0, err
	}
	return file, info.Size(), nil
}

func (s *single) enter() (p *problem) {
	switch {
	case s.use.account != nil:
		s.done, p = s.charger.enter(*s.use.account)
	case s.self == nil:
		// A cost that has risen since does not withhold a stored answer.
		if err := s.termsFor(s.use.request).CheckAmount(s.use.amount); err != nil {
			return refuse(http.StatusPaymentRequired, err)
		}
	}
	return p
}

func (s *single) cover(maximum uint64) *problem {
	// A one-shot use has no account, and pays for one call at any time and any cost.
	switch a := s.use.account; {
	case a == nil:
	case a.Amount < maximum:
		return refuse(http.StatusPaymentRequired, fmt.Errorf("the request may cost %d, and the amount is %d", maximum, a.Amount))
	case s.tooOld(*a):
		return closedUse(s.ageLimit())
	}
	return nil
}

func (s *single) begin(r Record) error {
	if s.use.account != nil {
		return s.store.Begin(*s.use.account, s.use.key(), r)
	}
	return s.put(r)
}

func (s *single) forget(why string) error {
	err := s.store.Forget(s.use.key())
	if a := s.use.account; a != nil && err != nil {
		// The record may stand, and must not be charged at its maximum.
		s.charger.keep(*a, s.use.key(), Record{TimeMs: time.Now().UnixMilli(), Note: why})
		s.charger.close(*a, why)
	}
	return err
}

func (s *single) newAnswer() (Spool, error) { return s.store.NewAnswer(s.use.id) }

func (s *single) put(r Record) error {
	if s.use.account == nil {
		r.Height = s.use.height
	}
	return s.store.Put(s.use.key(), r)
}

func (s *single) end(r Record, written bool) {
	if a := s.use.account; a != nil {
		if !written {
			s.charger.keep(*a, s.use.key(), r)
		}
		s.charger.close(*a, "it has had its call")
		s.done()
	}
}

func (s *single) leave() {
	if s.done != nil {
		s.done()
	}
}

package gateway

import "sync"

// slots bound the request bodies in memory and the upstream connections, and
// keep one agent from taking them all.
type slots struct {
	limits Limits

	mu      sync.Mutex
	total   int
	byAgent map[string]int
}

// full says why an agent would get no slot now, or is empty.
func (s *slots) full(agent string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refusal(agent)
}

func (s *slots) refusal(agent string) string {
	switch {
	case s.total >= s.limits.MaxInFlight:
		return "the gateway is busy"
	case s.byAgent[agent] >= s.limits.MaxPerAgent:
		return "the gateway is busy with this agent's other requests"
	}
	return ""
}

// take is full, and takes a slot if there is one.
func (s *slots) take(agent string) (refusal string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if refusal = s.refusal(agent); refusal == "" {
		s.total++
		s.byAgent[agent]++
	}
	return refusal
}

func (s *slots) free(agent string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.total--
	if s.byAgent[agent]--; s.byAgent[agent] == 0 {
		delete(s.byAgent, agent)
	}
}

func (s *slots) taken() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.total
}

// Package sim runs the real application through seeded schedules of faults and
// attacks, and has package checker judge each. A seed fixes the whole run.
//
// A schedule is a storm and then a calm. In the storm, gossip is lost or late,
// checks are slow, rounds fail, clocks jump, and nodes crash or fall behind.
// In the calm all correct nodes run and validators propose in turn, which is what
// liveness assumes. The dishonest validators hold under a third of the power,
// collude, and never stop.
package sim

import (
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"time"

	"github.com/fairbind/fairbind/config"
	"github.com/fairbind/fairbind/internal/lab/abcitest"
	"github.com/fairbind/fairbind/internal/lab/sim/checker"
	pb "github.com/fairbind/fairbind/proto/fairmempool/v1"
)

// The properties that the simulator checks itself.
const (
	// validity is that correct nodes accept what correct nodes propose and
	// report, and refuse every block that breaks a rule.
	validity = "block validity"
	// operation is that no node fails, panics or disagrees on a result.
	operation = "node failure"
)

// calmTurns is how often each validator may propose in the calm, with no owed
// command getting its verdict, before that counts as a breach of liveness. No
// bound on the whole calm would do: a validator publishes only as many of an
// agent's commands at once as its limit admits, however many it has kept.
const calmTurns = 12

// A Result is what one schedule showed.
type Result struct {
	Violations []checker.Violation
	Counts     checker.Counts
}

// Coverage lists all that a Result counts. A set of schedules that leaves one
// of them at zero has a check or an attack that did nothing.
func Coverage() []string {
	names := slices.Concat(checker.Coverage(), faults, tactics)
	for _, l := range lies {
		names = append(names, l.name)
	}
	for _, n := range namings {
		names = append(names, n.name)
	}
	for _, c := range cheats {
		names = append(names, c.name)
	}
	slices.Sort(names)
	return names
}

type world struct {
	rng        *rand.Rand
	transcript io.Writer
	net        *abcitest.Net
	check      *checker.Checker
	params     config.Params

	faulty  map[int]bool
	byAddr  map[string]int
	epsilon time.Duration
	// slow is a correct validator whose votes always come too late, or -1.
	slow int
	// uncouriered is one that runs as under --abci, without late reports, or -1.
	uncouriered int
	// These are percentages of gossip.
	loss, slowChecks int
	calm             bool
	turn             int
	// Periods turn at midnight, in a calendar that is utcOffset minutes ahead.
	midnight  time.Time
	utcOffset int32

	workload
	flooded bool
	// awaited is the command that a scene waits for.
	awaited   *command
	events    []event
	voteTimes map[cast]time.Time
	// polls holds the correct validators' precommits, by height and round. The
	// last round of a height decided it.
	polls map[int64][]poll
	// late holds their recent late reports.
	late []*pb.LateReport
}

// Run plays the schedule of a seed. The transcript may be nil.
func Run(seed uint64, transcript io.Writer) (result Result) {
	w := &world{rng: rand.New(rand.NewPCG(seed, 0)), transcript: transcript, byAddr: map[string]int{}, polls: map[int64][]poll{}, voteTimes: map[cast]time.Time{}}
	defer func() {
		switch r := recover().(type) {
		case nil:
		case halt:
			w.check.Fail(operation, "%s", r)
		default:
			w.check.Fail(operation, "panic: %v\n%s", r, debug.Stack())
		}
		result = Result{w.check.Violations, w.check.Counts}
	}()
	w.register(w.setUp())
	if w.check.Protocol(1) == 1 && w.chance(60) {
		w.broadcast(w.upgrade(), 0)
	}
	if w.params.Share < 4*config.UpdatePlaces && w.chance(20) {
		w.policies[0].fillPools()
	}
	for range 3 + w.rng.IntN(5) {
		w.upset()
		for range 1 + w.rng.IntN(2) {
			w.scene()
		}
		w.height()
	}
	w.calm = true
	w.logf("the calm begins")
	for _, i := range w.nodes(w.jumped) {
		w.correctClock(i)
	}
	w.heal()
	w.drain()
	owed := len(w.commands)
	w.settle(owed)
	w.check.Finish(owed)
	return result
}

// settle makes blocks until the first n commands have their verdicts, or stop getting them.
func (w *world) settle(n int) {
	for idle := 0; idle < calmTurns*len(w.net.Nodes); idle++ {
		owed := w.check.Owed(n)
		if len(owed) == 0 {
			return
		}
		if w.height(); slices.ContainsFunc(owed, func(c *checker.Command) bool { return c.Executed != 0 }) {
			idle = -1
		}
	}
}

// setUp starts the network, and returns the owner of each policy that it is to have.
func (w *world) setUp() (owners []string) {
	size := pick(w, 4, 4, 4, 4, 4, 7, 7, 7, 10)
	unequal := w.chance(50)
	powers, list := map[int]int64{}, make([]int64, size)
	for i := range list {
		if list[i] = 10; unequal {
			list[i] = 1 + w.rng.Int64N(20)
		}
		powers[i] = list[i]
	}
	w.faulty, w.slow = map[int]bool{}, -1
	for _, i := range w.rng.Perm(size) {
		if w.faulty[i] = true; !w.tolerable(powers) {
			delete(w.faulty, i)
		}
	}
	if i := w.rng.IntN(size); !w.faulty[i] && w.chance(30) {
		if w.slow = i; !w.tolerable(powers) {
			w.slow = -1
		}
	}
	w.uncouriered = pick(w, -1, -1, w.rng.IntN(size))
	w.epsilon = pick(w, 0, 200*time.Microsecond, 3*time.Millisecond, 20*time.Millisecond, 300*time.Millisecond)
	w.loss = pick(w, 0, 0, 10, 40)
	w.slowChecks = pick(w, 0, 10, 50)
	opts := abcitest.Options{Powers: list, Build: w.build, Start: w.chooseCalendar()}
	owners = w.chooseLimits(&opts)
	genesis := abcitest.NewGenesis(halter{}, opts)
	w.params = genesis.Params
	limits := checker.Limits{Share: w.params.Share, ResourceShare: w.params.ResourceShare}
	limits.PerAgent, limits.PerPolicy = opts.Admission.Limits(w.params)
	w.check = checker.New(checker.Setting{
		Genesis: genesis.Doc.GenesisTime, Protocol: uint32(max(w.params.Protocol, 1)), Founders: powers, Faulty: w.faulty, Epsilon: w.epsilon, Limits: limits,
	})
	w.count(fmt.Sprintf(validatorsFormat, size), true)
	w.count(unequalPower, unequal)
	w.count(noCourier, w.uncouriered >= 0 && w.correct(w.uncouriered))
	w.count(clockSkew, w.epsilon > 0)
	w.count(defaultRoom, w.params.Share == config.DefaultParams().Share)

	w.net = abcitest.New(halter{}, opts)
	w.logf("powers %v, dishonest %v, slow %d, clocks within %v, %d%% of gossip lost", list, w.faulty, w.slow, w.epsilon, w.loss)
	w.logf("protocol %d, max_execute %d, limits %+v", w.check.Protocol(1), w.params.MaxExecute, limits)
	for i := range list {
		w.enlist(i)
	}
	return owners
}

// chooseLimits mostly makes shares so small that a few commands fill them. The
// larger ones have the default limits, and owners enough for a flood.
func (w *world) chooseLimits(opts *abcitest.Options) (owners []string) {
	protocol, limits := pick(w, 1, 2, 2, 2, 2), config.DefaultParams()
	opts.Tune = func(p *config.Params) {
		p.Protocol, p.Share, p.ResourceShare, p.MaxExecute = protocol, limits.Share, limits.ResourceShare, limits.MaxExecute
	}
	switch {
	case w.chance(25):
		return []string{"owner-a", "owner-a", "owner-a", "owner-b", "owner-b", "owner-c", "owner-q"}
	case w.chance(20):
		limits.Share, limits.ResourceShare = pick(w, 256, 512), pick(w, 64, 128)
		return []string{"owner-a", "owner-b", "owner-q"}
	}
	share := config.UpdatePlaces*pick(w, 1, 1, 2, 3) + 2 + w.rng.IntN(4)
	limits.Share, limits.ResourceShare, limits.MaxExecute = share, pick(w, config.UpdatePlaces, share), pick(w, config.UpdatePlaces, 2*share, config.MaxPlaces)
	opts.Admission = config.Admission{AgentLimit: pick(w, 3, share, share, share), PolicyLimit: share}
	return []string{"owner-a", "owner-b"}[:pick(w, 1, 1, 1, 2)]
}

// enlist takes a new node into the run. Of a dishonest one only the key is used.
func (w *world) enlist(i int) {
	if w.faulty[i] {
		w.net.Nodes[i].Stop()
	} else {
		w.setClock(i)
	}
}

// tolerable reports whether the dishonest hold under a third of a set, and a
// quorum can do without the slow validator.
func (w *world) tolerable(powers map[int]int64) bool {
	var total, faulty int64
	for i, power := range powers {
		if total += power; w.faulty[i] {
			faulty += power
		}
	}
	return 3*faulty < total && 3*powers[w.slow] < total
}

// nodes returns the indexes that pass a test, in random order.
func (w *world) nodes(keep func(i int) bool) []int {
	return slices.DeleteFunc(w.rng.Perm(len(w.net.Nodes)), func(i int) bool { return !keep(i) })
}

func (w *world) correct(i int) bool { return !w.faulty[i] }
func (w *world) running(i int) bool { return w.net.Nodes[i].App != nil }
func (w *world) member(i int) bool  { return w.check.Powers(w.net.Height())[i] > 0 }

// active reports whether a correct validator can take part in this height.
func (w *world) active(i int) bool { return w.member(i) && w.running(i) && !w.net.Nodes[i].Lagging }

// thirds reports whether some nodes hold more than n thirds of a height's power.
func (w *world) thirds(n, height int64, nodes []int) bool {
	var total, sum int64
	for i, power := range w.check.Powers(height) {
		if total += power; slices.Contains(nodes, i) {
			sum += power
		}
	}
	return 3*sum > n*total
}

// now is the true time since genesis.
func (w *world) now() time.Duration { return w.net.Now.Sub(w.net.Genesis.Doc.GenesisTime) }

func (w *world) chance(percent int) bool { return w.rng.IntN(100) < percent }

// upTo returns a whole number of microseconds from 0 to d.
func (w *world) upTo(d time.Duration) time.Duration {
	return time.Duration(w.rng.Int64N(d.Microseconds()+1)) * time.Microsecond
}

func pick[T any](w *world, from ...T) T { return from[w.rng.IntN(len(from))] }

func (w *world) count(name string, happened bool) {
	if happened {
		w.check.Counts[name]++
	}
}

// play counts a fault or an attack, and puts it in the transcript.
func (w *world) play(name string, node int) {
	w.count(name, true)
	w.logf("node %d: %s", node, name)
}

func (w *world) logf(format string, args ...any) {
	if w.transcript != nil {
		_, _ = fmt.Fprintf(w.transcript, "%11.3fms  %s\n", float64(w.now().Microseconds())/1000, fmt.Sprintf(format, args...))
	}
}

// A halter ends the schedule where a test would end.
type halter struct{}

type halt string

func (halter) Helper()                           {}
func (halter) Fatalf(format string, args ...any) { panic(halt(fmt.Sprintf(format, args...))) }

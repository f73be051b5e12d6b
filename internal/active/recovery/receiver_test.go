package recovery

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/active/check"
)

// world joins a receiver to the gateway's side by a bad link, in simulated time.
type world struct {
	*Receiver
	t      *testing.T
	now    time.Time
	random *rand.Rand
	server *check.Server[int]
	ledger *check.Ledger[int]

	loss, duplication float64
	delay, shuffle    time.Duration
	inFlight          []packet

	// classOf gives the class of an event.
	classOf    func(event int) int
	published  int
	arrivals   map[int]int
	gone       uint64
	unknownGap bool
}

type packet struct {
	at     time.Time
	arrive func()
}

// newWorld returns once the receiver has had a reply.
func newWorld(t *testing.T, settings Settings, limits check.Limits) *world {
	w := coldWorld(t, settings, limits)
	w.pass(10 * ms)
	require.NotZero(t, w.Epoch())
	return w
}

func coldWorld(t *testing.T, settings Settings, limits check.Limits) *world {
	w := &world{Receiver: NewReceiver(settings, seeded(1)), t: t, now: time.Unix(1000, 0), random: seeded(2),
		delay: ms, classOf: func(int) int { return 0 }, arrivals: map[int]int{}}
	w.server = check.NewServer[int](w.now, limits)
	w.ledger = w.server.Open(0)
	w.Start(w.now)
	return w
}

func (w *world) carry(arrive func()) {
	for again := true; again; again = w.random.Float64() < w.duplication {
		if w.random.Float64() >= w.loss {
			at := w.now.Add(w.delay + time.Duration(w.random.Float64()*float64(w.shuffle)))
			place, _ := slices.BinarySearchFunc(w.inFlight, at.Add(1), func(p packet, at time.Time) int { return p.at.Compare(at) })
			w.inFlight = slices.Insert(w.inFlight, place, packet{at, arrive})
		}
	}
}

func (w *world) publish(count int) {
	for range count {
		event := w.published
		w.published++
		id := w.ledger.Number(w.server.Record(w.now, "t", []byte(strconv.Itoa(event))), w.classOf(event))
		w.carry(func() {
			if _, fresh := w.Event(w.now, id); fresh {
				w.arrivals[event]++
			}
		})
	}
}

func (w *world) answer(_, _ int, data []byte) {
	message, err := check.Decode(slices.Clone(data))
	require.NoError(w.t, err)
	w.carry(func() {
		switch m := message.(type) {
		case check.Reply:
			gone, unknown := w.Reply(w.now, m)
			w.gone, w.unknownGap = w.gone+gone, w.unknownGap || unknown
		case check.Resend:
			if event, _ := strconv.Atoi(string(m.Payload)); w.Resend(w.now, m) {
				w.arrivals[event]++
			}
		}
	})
}

func (w *world) pass(span time.Duration) {
	for end := w.now.Add(span); w.now.Before(end); w.now = w.now.Add(ms) {
		for len(w.inFlight) > 0 && !w.inFlight[0].at.After(w.now) {
			arrive := w.inFlight[0].arrive
			w.inFlight = w.inFlight[1:]
			arrive()
		}
		if request, send := w.Poll(w.now); send {
			w.carry(func() { require.NoError(w.t, w.ledger.Check(request.Append(nil))) })
		}
		w.server.Serve(w.now, w.answer)
	}
}

// stream publishes at a rate that is a multiple of 10.
func (w *world) stream(rate int, span time.Duration) {
	for range span / (100 * ms) {
		w.publish(rate / 10)
		w.pass(100 * ms)
	}
}

func (w *world) requireEachOnce(count int) {
	w.t.Helper()
	require.Equal(w.t, count, len(w.arrivals))
	for event, times := range w.arrivals {
		if times != 1 {
			w.t.Fatalf("event %d arrived %d times", event, times)
		}
	}
}

func TestEveryStrategyRecoversFromABadLink(t *testing.T) {
	for _, strategy := range Strategies {
		w := newWorld(t, Settings{Strategy: strategy, Initial: time.Second}, check.Limits{})
		w.loss, w.duplication, w.shuffle = 0.2, 0.2, 50*ms
		w.stream(100, 10*time.Second)
		w.loss = 1
		w.stream(100, 5*time.Second)
		w.loss = 0.2
		w.pass(40 * time.Second)
		w.requireEachOnce(w.published)
		assert.Equal(t, w.Counts().Lost, w.Counts().Recovered, strategy)
	}
}

func TestRecoveryStartsAsSoonAsTheLinkIsBack(t *testing.T) {
	w := newWorld(t, Settings{BackoffMax: time.Minute}, check.Limits{})
	w.loss = 1
	w.stream(100, 40*time.Second)
	w.loss = 0
	w.stream(100, time.Second)
	w.requireEachOnce(w.published)
}

func TestNumbersWrap(t *testing.T) {
	w := newWorld(t, Settings{}, check.Limits{})
	w.stream(7000, 9*time.Second) // with no loss, only the window prompts checks this early
	w.loss = 0.01
	w.stream(1000, 5*time.Second)
	w.pass(15 * time.Second)
	w.requireEachOnce(68000)
	assert.False(t, w.unknownGap)
}

func TestTheLastEventIsRecovered(t *testing.T) {
	w := newWorld(t, Settings{}, check.Limits{})
	w.loss = 1
	w.publish(1)
	w.loss = 0
	w.pass(3500 * ms)
	w.requireEachOnce(1)
	assert.Equal(t, 1500*ms, w.Interval())
}

func TestAGapCostsOnePromptCheck(t *testing.T) {
	w := newWorld(t, Settings{}, check.Limits{})
	w.pass(time.Second)
	w.loss = 1
	w.publish(100)
	w.loss = 0
	w.publish(1)
	w.pass(50 * ms)
	w.requireEachOnce(101)
	w.pass(time.Second)
	assert.Equal(t, uint64(2), w.Counts().Checks, "with the one that began the session")
}

func TestEventsLostBeforeTheFirstReplyAreRecovered(t *testing.T) {
	w := coldWorld(t, Settings{}, check.Limits{})
	w.loss = 0.5
	w.publish(100)
	w.pass(time.Minute)
	w.requireEachOnce(100)
}

func TestASlowLinkIsNotALossyOne(t *testing.T) {
	w := coldWorld(t, Settings{}, check.Limits{})
	w.delay = 1500 * ms
	w.stream(10, 200*time.Second)
	assert.Zero(t, w.Counts().Lost)
	assert.Zero(t, w.server.Stats().Resent)
	assert.Equal(t, 10*time.Second, w.Interval())
}

func TestWhatTheHistoryLacksIsReported(t *testing.T) {
	w := newWorld(t, Settings{}, check.Limits{TopicEvents: 30})
	w.loss = 1
	w.publish(100)
	w.loss = 0
	w.pass(5 * time.Second)
	w.requireEachOnce(30)
	assert.Equal(t, uint64(70), w.gone)
}

func TestAnOutageLongerThanTheMessageIDsConfusesNothing(t *testing.T) {
	w := newWorld(t, Settings{}, check.Limits{TopicEvents: 1 << 17})
	w.loss = 1
	w.publish(1 << 16)
	w.loss = 0
	w.stream(10, 10*time.Second)
	w.requireEachOnce(check.Window + 100)
	assert.True(t, w.unknownGap)
}

func TestANewSessionStartsItsNumbersAgain(t *testing.T) {
	w := newWorld(t, Settings{}, check.Limits{})
	w.stream(100, time.Second)
	w.Stop()
	w.stream(10, time.Second) // the old session's last events
	w.ledger = w.server.Open(0)
	w.loss = 0.2
	w.publish(20)
	w.Start(w.now)
	w.stream(100, 2*time.Second)
	w.pass(30 * time.Second)
	w.requireEachOnce(w.published)
}

func TestAnEventThatOvertakesTheFirstReplyIsNotAskedFor(t *testing.T) {
	r, now := NewReceiver(Settings{}, seeded(1)), time.Unix(1000, 0)
	r.Stop()
	r.Start(now)
	request, _ := r.Poll(now)
	r.Event(now, 1)
	r.Reply(now, check.Reply{ID: request.ID, Epoch: 7})
	r.Event(now, 2)
	assert.Zero(t, r.Counts().Lost)
}

func TestAForeignGatewayIsSeldomAskedAndItsIDsAreIgnored(t *testing.T) {
	w := coldWorld(t, Settings{}, check.Limits{})
	w.loss = 1
	w.pass(110 * time.Second)
	assert.True(t, w.Foreign())
	assert.LessOrEqual(t, w.Counts().Checks, uint64(patience+10))
	for range 2 {
		_, fresh := w.Event(w.now, 7)
		assert.True(t, fresh)
	}
}

func TestChecksKeepToWhatTheLinkAffords(t *testing.T) {
	w := coldWorld(t, Settings{}, check.Limits{})
	link := w.server.NewLink()
	link.SetBudget(9600, 552, 49) // a reply each second
	w.ledger.SetLink(link)
	w.pass(time.Second)
	w.loss = 0.2
	w.stream(10, time.Minute)
	assert.InDelta(t, 22, w.Counts().Checks, 8)
	assert.NotZero(t, w.Counts().Recovered)
}

func TestAStarvedBacklogDoesNotHoldUpTheTopClass(t *testing.T) {
	w := newWorld(t, Settings{}, check.Limits{TopicEvents: 1 << 17})
	link := w.server.NewLink()
	link.SetBudget(1e6, 20e3, 49)
	w.ledger.SetLink(link)
	w.loss, w.classOf = 0.2, func(event int) int { return min(event%20, 1) }
	w.stream(500, 80*time.Second)
	top := 0
	for event := 0; event < w.published; event += 20 {
		top += w.arrivals[event]
	}
	assert.InEpsilon(t, w.published/20, top, 0.02)
	assert.NotZero(t, w.gone)
	assert.False(t, w.unknownGap)
}

func TestNewLossesAreAskedForBeforeABacklog(t *testing.T) {
	var w window
	start := time.Unix(1000, 0)
	w.extend(start, 2000)
	for number := uint64(2); number <= 2000; number += 2 {
		w.settle(number)
	}
	assert.Empty(t, w.ask(start), "they may only be out of order")
	assert.Equal(t, uint64(1), w.ask(start.Add(time.Second))[0].First)
	assert.Equal(t, uint64(2*check.MaxRanges+1), w.ask(start.Add(time.Second))[0].First)
}

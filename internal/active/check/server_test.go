package check

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// bench drives a server on a clock of its own.
type bench struct {
	*Server[string]
	t     testing.TB
	clock time.Time
}

type sent struct {
	replies []Reply
	resends []Resend
	classes []int
	clients []string
	bytes   int
}

func newBench(t testing.TB, limits Limits) *bench {
	start := time.Unix(1000, 0)
	return &bench{NewServer[string](start, limits), t, start}
}

func (b *bench) publish(topic string, class, count int, ledgers ...*Ledger[string]) {
	for i := range count {
		event := b.Record(b.clock, topic, fmt.Appendf(nil, "%03d", i))
		for _, ledger := range ledgers {
			ledger.Number(event, class)
		}
	}
}

func (b *bench) check(ledger *Ledger[string], request Request) {
	require.NoError(b.t, ledger.Check(request.Append(nil)))
}

func (b *bench) ask(ledger *Ledger[string], have uint64, missing ...Range) sent {
	b.check(ledger, Request{Epoch: ledger.epoch, Have: have, Missing: missing})
	return b.run()
}

// run serves until nothing waits.
func (b *bench) run() (out sent) {
	for {
		next := b.Serve(b.clock, func(client string, class int, data []byte) {
			message, err := Decode(append([]byte(nil), data...))
			require.NoError(b.t, err)
			out.bytes += len(data)
			switch message := message.(type) {
			case Reply:
				out.replies, out.clients = append(out.replies, message), append(out.clients, client)
			case Resend:
				out.resends, out.classes = append(out.resends, message), append(out.classes, class)
			}
		})
		if next.IsZero() {
			return out
		}
		require.True(b.t, next.After(b.clock))
		b.clock = next
	}
}

func TestMissingEventsAreSentAgainByClass(t *testing.T) {
	b := newBench(t, Limits{})
	ledger := b.Open("a")
	b.publish("video", 3, 2, ledger)
	b.publish("alarm", 0, 2, ledger)
	out := b.ask(ledger, 1, Range{2, 3})
	assert.Equal(t, uint64(4), out.replies[0].Last)
	assert.Equal(t, []int{0, 3}, out.classes)
	assert.Equal(t, []Resend{
		{Epoch: ledger.epoch, Number: 3, Topic: "alarm", Payload: []byte("000")},
		{Epoch: ledger.epoch, Number: 2, Topic: "video", Payload: []byte("001")},
	}, out.resends)

	assert.Empty(t, b.ask(ledger, 1, Range{2, 2}).resends, "the first copy may be on its way")
	b.clock = b.clock.Add(firstHoldOff)
	assert.Len(t, b.ask(ledger, 1, Range{2, 2}).resends, 1)
}

func TestRequestsOfAnotherEpochChangeNothing(t *testing.T) {
	b := newBench(t, Limits{})
	ledger := b.Open("a")
	b.publish("t", 0, 5, ledger)
	b.check(ledger, Request{Epoch: ledger.epoch + 1, Have: 3, Missing: Ranges{{4, 4}}})
	out := b.run()
	assert.Empty(t, out.resends)
	assert.Zero(t, out.replies[0].Have)
	assert.Equal(t, ledger.epoch, out.replies[0].Epoch)
}

func TestHistoryIsBounded(t *testing.T) {
	for name, limits := range map[string]Limits{
		"by events": {TopicEvents: 4},
		"by bytes":  {HistoryBytes: 4 * (eventCost + 5)},
	} {
		b := newBench(t, limits)
		ledger := b.Open("a")
		b.publish("t", 0, 10, ledger)
		out := b.ask(ledger, 0, Range{1, 10})
		assert.Equal(t, Ranges{{1, 6}}, out.replies[0].Gone, name)
		assert.Len(t, out.resends, 4, name)

		b.clock = b.clock.Add(61 * time.Second)
		assert.Equal(t, Ranges{{7, 10}}, b.ask(ledger, 6, Range{7, 10}).replies[0].Gone, name)
		assert.Empty(t, b.history.topics)
		assert.Zero(t, b.history.bytes)
	}
}

func TestAFloodLeavesOtherTopicsTheirHistory(t *testing.T) {
	b := newBench(t, Limits{TopicEvents: 4})
	ledger := b.Open("a")
	b.publish("alarm", 0, 1, ledger)
	b.publish("flood", 1, 100, ledger)
	assert.Len(t, b.ask(ledger, 0, Range{1, 1}).resends, 1)
}

func TestNumberingPausesAtAFullWindow(t *testing.T) {
	b := newBench(t, Limits{})
	ledger := b.Open("a")
	b.publish("t", 0, Window+3, ledger)
	reply := b.ask(ledger, 1).replies[0]
	assert.Equal(t, uint64(Window), reply.Last)
	assert.Equal(t, uint64(3), reply.Unnumbered)
	assert.Equal(t, uint16(Window+1), ledger.Number(b.Record(b.clock, "t", nil), 0))
}

func TestClientsShareABoundOnUnacknowledgedEvents(t *testing.T) {
	b := newBench(t, Limits{Unacknowledged: 10})
	silent, other := b.Open("silent"), b.Open("other")
	b.publish("t", 0, 10, silent)
	event := b.Record(b.clock, "t", nil)
	assert.Zero(t, other.Number(event, 0))
	silent.Close()
	assert.Equal(t, uint16(1), other.Number(event, 0))
}

func TestOnlyTheLatestEventThatWasSentSupersedes(t *testing.T) {
	b := newBench(t, Limits{})
	ledger := b.Open("a")
	b.publish("state/door", 0, 3, ledger)
	b.publish("log", 0, 2, ledger)
	b.publish("state/door", 0, 1) // shed
	b.check(ledger, Request{Epoch: ledger.epoch, Missing: Ranges{{1, 5}}, Latest: []string{"state/#"}})
	out := b.run()
	assert.Equal(t, Ranges{{1, 2}}, out.replies[0].Superseded)
	require.Len(t, out.resends, 3)
	assert.Equal(t, "002", string(out.resends[0].Payload))
}

func TestAFullQueueRefusesWithAHint(t *testing.T) {
	b := newBench(t, Limits{Queue: 3, Rate: 10})
	var ledgers []*Ledger[string]
	for _, name := range []string{"a", "b", "c", "d"} {
		ledgers = append(ledgers, b.Open(name))
	}
	b.publish("t", 0, 1, ledgers...)
	for _, ledger := range append(ledgers, ledgers[0]) {
		b.check(ledger, Request{Epoch: ledger.epoch, Missing: Ranges{{1, 1}}})
	}
	start := b.clock
	out := b.run()
	assert.Equal(t, []string{"d", "a", "b", "c"}, out.clients, "a's second check takes the place of its first")
	assert.Equal(t, 1600*time.Millisecond, out.replies[0].RetryAfter)
	assert.InDelta(t, 0.2, b.clock.Sub(start).Seconds(), 0.01)
	assert.Equal(t, Stats{Checks: 5, Refused: 1, Resent: 3, Lookups: 1}, b.Stats())
}

func TestRecoveryKeepsToItsBudget(t *testing.T) {
	const budget, overhead = 8000, 49
	b := newBench(t, Limits{})
	ledger, link := b.Open("a"), b.NewLink()
	link.SetBudget(100_000, budget, overhead)
	ledger.SetLink(link)
	b.publish("t", 0, 200, ledger)
	start := b.clock
	out := b.ask(ledger, 0, Range{1, 200})
	require.Len(t, out.resends, 200)
	assert.InEpsilon(t, budget, float64(8*(out.bytes+201*overhead))/b.clock.Sub(start).Seconds(), 0.01)
	assert.Equal(t, 138*time.Millisecond, out.replies[0].Wait)

	link.Close()
	ledger.SetLink(nil)
	b.run()
	assert.Len(t, b.links, 1)
}

func TestAClosedLedgerGetsNothing(t *testing.T) {
	b := newBench(t, Limits{})
	ledger := b.Open("a")
	b.publish("t", 0, 5, ledger)
	b.check(ledger, Request{Epoch: ledger.epoch, Missing: Ranges{{1, 5}}})
	ledger.Close()
	assert.Zero(t, b.run().bytes)
	assert.Zero(t, b.entries)
}

func TestNumberingAllocatesNothing(t *testing.T) {
	b := newBench(t, Limits{})
	ledger := b.Open("a")
	b.publish("t", 0, 2000, ledger)
	b.ask(ledger, 2000)
	event := b.Record(b.clock, "t", nil)
	assert.Zero(t, testing.AllocsPerRun(1, func() {
		for range 1000 {
			ledger.Number(event, 0)
		}
	}))
}

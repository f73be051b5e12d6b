package sched

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
)

// tester owns one queue, and checks what becomes of its events.
type tester struct {
	*Queue
	Treatment
	t                   testing.TB
	offered, sent, lost int
	sentBytes           int
	lastSerial          uint64
	lastSentAt          time.Duration
}

func (o *tester) Send(q *Queue) int {
	item := q.Take()
	for n := q.parent; n != nil; n = n.parent {
		require.False(o.t, n.blocked, "a turn below a blocked node")
	}
	require.Greater(o.t, item.Serial, o.lastSerial, "out of order")
	if o.Deadline > 0 && q.delivery == Sample {
		require.LessOrEqual(o.t, q.s.Now-item.At, o.Deadline, "too late")
	}
	if o.sent > 0 {
		require.GreaterOrEqual(o.t, q.s.Now-o.lastSentAt, o.Interval, "too soon")
	}
	o.sent, o.sentBytes, o.lastSerial, o.lastSentAt = o.sent+1, o.sentBytes+q.sizeOf(&item), item.Serial, q.s.Now
	return q.sizeOf(&item)
}

func (o *tester) Lost(q *Queue, _ Item, why Loss) {
	require.True(o.t, q.delivery != All || why == ReceiverFull, "all lost an event for reason %d", why)
	o.lost++
}

func (o *tester) offer(size int) {
	o.offered++
	o.Offer(Item{Event: o.s.Stamp(&Event{Message: message.Message{Payload: make([]byte, size)}})})
}

func advance(s *Scheduler, d time.Duration) {
	for end := s.Now + d; ; {
		next := s.Dispatch()
		if s.Now >= end {
			return
		}
		s.Now = min(next, end)
	}
}

// checkTree requires each heap to be in order, and each node to hold its best child's key.
func checkTree(t testing.TB, n *Node) {
	for i, slot := range n.ready {
		require.EqualValues(t, i+1, slot.entry.index)
		require.False(t, i > 0 && slot.before(n.ready[(i-1)/arity].key))
		if child := slot.entry.node; child != nil {
			require.Equal(t, child.ready[0].key, slot.key)
			checkTree(t, child)
		}
	}
}

func TestRandomTreesKeepTheirPromises(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { playRandomTree(t, rand.New(rand.NewPCG(seed, 0))) })
	}
}

func playRandomTree(t *testing.T, r *rand.Rand) {
	s, adaptive := New(), r.IntN(3) > 0
	s.Now = time.Hour
	links := []*Node{s.Root().NewChild()}
	for range r.IntN(4) {
		links = append(links, links[r.IntN(len(links))].NewChild())
	}
	for _, l := range links {
		l.SetRate(Rate{Bandwidth: 5e4 + 3e5*r.Float64(), Paced: true})
		l.SetBuffer(5 + r.IntN(100))
	}
	treatment := func() Treatment {
		return Treatment{
			Adaptive: adaptive, Weight: float64(1 + r.IntN(3)*10), Class: int16(r.IntN(3)), Keep: uint8(Levels - r.IntN(2)*40), Overhead: 49,
			Deadline: time.Duration(r.IntN(3)) * 400 * time.Millisecond, Floor: float64(r.IntN(8)/7) / 2, Delivery: Delivery(r.IntN(4)),
			Interval: time.Duration(r.IntN(5)/4) * 50 * time.Millisecond,
		}
	}
	var receivers []*Receiver
	var testers []*tester
	for range 1 + r.IntN(4) {
		receiver := new(Receiver)
		receiver.Init(links[r.IntN(len(links))], Limits{Events: 60, Bytes: 30_000})
		receivers = append(receivers, receiver)
		for lanes := []*Node{&receiver.Node, receiver.NewChild()}; r.IntN(6) > 0 || len(testers) == 0; {
			o := &tester{t: t, Treatment: treatment()}
			o.Queue = receiver.NewQueue(o, &o.Treatment, r.IntN(4) == 0)
			o.Move(lanes[r.IntN(2)], false)
			testers = append(testers, o)
		}
	}
	start := s.Now
	for range 400 {
		switch o := testers[r.IntN(len(testers))]; r.IntN(12) {
		case 0:
			receivers[r.IntN(len(receivers))].SetBlocked(r.IntN(3) == 0)
		case 1:
			next := treatment()
			next.Interval = o.Interval
			o.Treatment = next
			o.Retreat()
		default:
			for range 1 + r.IntN(2)*r.IntN(20) {
				o.offer(r.IntN(600))
			}
		}
		checkTree(t, s.Root())
		advance(s, time.Duration(r.IntN(60))*time.Millisecond)
		for _, o := range testers {
			require.Equal(t, o.offered, o.sent+o.lost+o.Len())
			waitsForSomething := o.Len() == 0 || o.readyAt > s.Now || o.obstructs(o.At(0))
			for n := o.parent; n != nil; n = n.parent {
				waitsForSomething = waitsForSomething || n.blocked || n.link.transmitting(s.Now)
			}
			require.True(t, waitsForSomething, "an event waits on a free path")
		}
	}
	for _, l := range links {
		bytes := 0
		for _, o := range testers {
			for n := o.parent; n != nil; n = n.parent {
				if n == l {
					bytes += o.sentBytes
				}
			}
		}
		require.LessOrEqual(t, l.link.timeFor(bytes-650), s.Now-start, "a link carried more than it can")
	}
	for _, receiver := range receivers {
		receiver.SetBlocked(false)
	}
	advance(s, 2*time.Minute)
	require.Zero(t, s.Bytes())
	require.Equal(t, Never, s.Dispatch(), "an empty scheduler has no timer")
	for _, l := range links {
		require.Zero(t, l.buffer.packets+l.buffer.bytes+l.link.silent.bytes+l.link.lastValues.bytes)
	}
}

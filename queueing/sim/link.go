package sim

import (
	"math/bits"

	"github.com/priodex/priodex/internal/base/ring"
)

// link needs no place on the agenda: nothing follows it, so it catches up whenever an event arrives.
type link struct {
	Link
	classes []ring.Ring[waiting]
	// occupied has a bit for each class with events, which make up packets in all.
	occupied uint64
	packets  int
	// free is when the next packet can start.
	free float64
}

type waiting struct {
	born, packetTime float64
	stream, packets  int32
}

// offer sheds an event or queues it.
func (s *simulation) offer(index int32, born, size float64) {
	if s.scheduled != nil {
		s.scheduled.offer(index, born, size)
		return
	}
	st := &s.streams[index]
	service := st.fixed + size*st.varying
	if s.meters.offer(st.subscription, service); !s.keeps(st) {
		s.meters.shed(st.subscription)
		return
	}
	s.meters.keep(st.subscription, service)
	l := &s.links[st.link]
	s.advance(l)
	for l.packets+int(st.packets) > l.Buffer {
		lowest := bits.Len64(l.occupied) - 1
		if lowest <= int(st.class) || int(st.packets) > l.Buffer {
			s.meters.lose(st.subscription)
			return
		}
		queue := &l.classes[lowest]
		evicted := queue.PopBack()
		s.meters.lose(s.streams[evicted.stream].subscription)
		if l.packets -= int(evicted.packets); queue.Len() == 0 {
			l.occupied &^= 1 << lowest
		}
	}
	if st.packets > 1 {
		service /= float64(st.packets)
	}
	l.classes[st.class].Push(waiting{born, service, index, st.packets})
	l.occupied |= 1 << st.class
	l.packets += int(st.packets)
	l.free = max(l.free, s.now)
}

func (s *simulation) keeps(st *stream) bool {
	switch {
	case st.keep >= 1 || st.keep <= 0:
		return st.keep >= 1
	case s.Tickets == 0:
		return s.random.Float64() < st.keep
	}
	st.ticket = (st.ticket + s.stride) % int32(s.Tickets)
	return float64(st.ticket)+0.5 < st.keep*float64(s.Tickets)
}

// advance starts every packet whose turn came before now. One whose turn is
// now waits, so that the copies of a batch are all queued before any is sent.
func (s *simulation) advance(l *link) {
	for l.occupied != 0 && l.free < s.now {
		class := bits.TrailingZeros64(l.occupied)
		queue := &l.classes[class]
		w := queue.At(0)
		l.free += w.packetTime
		l.packets--
		if w.packets--; w.packets > 0 {
			continue
		}
		if st := &s.streams[w.stream]; st.loss > 0 && s.random.Float64() < st.loss {
			s.meters.lose(st.subscription)
		} else {
			s.meters.deliver(st.subscription, l.free-w.born+l.Delay)
		}
		if queue.Pop(); queue.Len() == 0 {
			l.occupied &^= 1 << class
		}
	}
}

package gateway

import "time"

const (
	// maxCatchUp is how much of a late wake-up the pacer makes good. It bounds
	// the burst that follows a stall.
	maxCatchUp = 25 * time.Millisecond
	// maxQueueBytes bounds a queue of large events before its packet limit does.
	maxQueueBytes = 32 << 20
	// backlog is the packet limit for clients that are not paced.
	backlog = 1 << 17
	// controlClass goes ahead of class 0.
	controlClass = -1
)

// pacer is a strict-priority queue in front of a link. It keeps the timetable
// of an ideal link and releases each packet when its transmission would start,
// so that a late timer changes neither the order nor the rate.
type pacer struct {
	// bandwidth is in bit/s. With 0, packets leave as fast as they are taken.
	bandwidth float64
	limit     int
	// link is nil for the pacer that serves all who are not paced.
	link *link
	// lanes holds control packets, then each class.
	lanes []lane
	// packets and bytes count only what may be evicted. The rest is bounded at
	// its source: one QoS 1 or 2 event and a few control packets for each client.
	packets, bytes int
	// freeAt is when the link finishes the last packet released.
	freeAt time.Duration
}

type lane struct {
	ring[delivery]
	evictable int
}

func (p *pacer) lane(class int16) *lane {
	for len(p.lanes) <= int(class-controlClass) {
		p.lanes = append(p.lanes, lane{})
	}
	return &p.lanes[class-controlClass]
}

func (p *pacer) push(d *delivery) {
	l := p.lane(d.class)
	l.push(*d)
	p.count(l, d, 1)
}

func (p *pacer) count(l *lane, d *delivery, change int) {
	if d.evictable() {
		l.evictable += change
		p.packets += change
		p.bytes += change * len(d.event.data)
	}
}

func (p *pacer) hasRoom(d *delivery) bool {
	return !d.evictable() || p.packets < p.limit && p.bytes+len(d.event.data) <= maxQueueBytes
}

// evictBelow takes out the newest packet of the lowest class below the given one.
func (p *pacer) evictBelow(class int16) (delivery, bool) {
	for i := len(p.lanes) - 1; i > int(class-controlClass); i-- {
		if l := &p.lanes[i]; l.evictable > 0 {
			last := l.len() - 1
			for !l.at(last).evictable() {
				last--
			}
			d := l.remove(last)
			p.count(l, &d, -1)
			return d, true
		}
	}
	return delivery{}, false
}

// pop takes out the packet whose turn has come by now, if there is one. The
// caller then passes the bytes that it sends to occupy.
func (p *pacer) pop(now time.Duration) (delivery, bool) {
	start := now
	if p.bandwidth > 0 {
		start = max(p.freeAt, now-maxCatchUp)
	}
	if start > now {
		return delivery{}, false
	}
	// The link takes the highest class that was waiting when it fell free, or
	// else stays idle until the first packet comes.
	var next *lane
	for i := range p.lanes {
		l := &p.lanes[i]
		if l.len() > 0 && (next == nil || l.at(0).queuedAt < next.at(0).queuedAt) {
			if next = l; l.at(0).queuedAt <= start {
				break
			}
		}
	}
	if next == nil {
		return delivery{}, false
	}
	d := next.pop()
	p.count(next, &d, -1)
	p.freeAt = max(start, d.queuedAt)
	return d, true
}

// occupy books the link for the packet just popped, and returns its transmission time.
func (p *pacer) occupy(bytes int) time.Duration {
	if p.bandwidth == 0 {
		return 0
	}
	service := time.Duration(float64(bytes) * 8e9 / p.bandwidth)
	p.freeAt += service
	return service
}

// due returns when pop will next yield a packet.
func (p *pacer) due() time.Duration {
	for i := range p.lanes {
		if p.lanes[i].len() > 0 {
			return p.freeAt
		}
	}
	return never
}

// setBandwidth lets the packet in transmission finish at the new rate.
func (p *pacer) setBandwidth(bandwidth float64, now time.Duration) {
	if p.freeAt > now {
		p.freeAt = now + time.Duration(float64(p.freeAt-now)*p.bandwidth/bandwidth)
	}
	p.bandwidth = bandwidth
}

// extract takes out the packets that match, highest class first.
func (p *pacer) extract(match func(*delivery) bool) (taken []delivery) {
	for i := range p.lanes {
		l, from := &p.lanes[i], len(taken)
		taken = l.extract(taken, match)
		for j := from; j < len(taken); j++ {
			p.count(l, &taken[j], -1)
		}
	}
	return taken
}

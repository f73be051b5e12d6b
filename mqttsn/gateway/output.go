package gateway

import (
	"cmp"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/route"
	"github.com/priodex/priodex/internal/sched"
	"github.com/priodex/priodex/mqttsn"
	"github.com/priodex/priodex/policy"
)

const (
	// A request is ignored while this many answers wait for its sender, or for its whole link.
	maxPeerControls = 256
	maxLinkControls = 1 << 16
	// shortHeader is the part of a link's overhead that is the header of a PUBLISH.
	shortHeader = 7
)

// outgoing is a packet that has left the core: an event's PUBLISH, or in data anything else, encoded.
type outgoing struct {
	peer               *peer
	data               []byte
	flags              mqttsn.Flags
	topicID, messageID uint16
	dscp               uint8
	encoded            bool
}

// output holds the packets that the sender has yet to collect.
type output struct {
	wake       func()
	batch      []outgoing
	batchLimit int
	// These wait for room in the batch, so that the scheduler still chooses among them when the gateway is behind.
	stalledSessions []*session
	stalledPeers    []*peer
	// controls counts the control packets that wait in each link's lane.
	controls map[*sched.Node]int
	// waking lists the sessions that are awake and may have been sent all.
	waking []*session
}

func (o *output) full() bool { return len(o.batch) >= o.batchLimit }

func (o *output) emit(out outgoing) {
	if o.batch = append(o.batch, out); len(o.batch) == 1 {
		o.wake()
	}
}

func (o *output) swapBatch(empty []outgoing) (batch []outgoing) {
	batch, o.batch = o.batch, empty[:0]
	for _, s := range o.stalledSessions {
		s.stalled = false
		s.updateLanes()
	}
	for _, p := range o.stalledPeers {
		p.controls.Move(p.lane, false)
	}
	clear(o.stalledSessions)
	clear(o.stalledPeers)
	o.stalledSessions, o.stalledPeers = o.stalledSessions[:0], o.stalledPeers[:0]
	return batch
}

// peer is the destination of packets. Its path never changes, so the sender can read it without the lock.
type peer struct {
	path
	core *core
	// session is nil for a sender that has none.
	session *session
	// controls holds the packets that are not events, in the lane of the link. It is nil while there are none.
	controls *sched.Queue
	lane     *sched.Node
	link     *route.Link
	// preambles counts those among them that no event may overtake.
	preambles int
	// lastInBatch belongs to the sender.
	lastInBatch int32
}

// A control packet's tag holds its DSCP, and this flag for a preamble.
const preamble = 1 << 8

// reply queues a control packet for a session, if it has an address.
func (c *core) reply(s *session, p mqttsn.Packet) {
	if s.peer != nil {
		s.peer.queueControl(s.client.Link(), &p, 0)
	}
}

// replyTo queues a control packet for a sender that may have no session.
func (c *core) replyTo(to path, p mqttsn.Packet) {
	if s := c.sessionAt(to); s != nil {
		c.reply(s, p)
		return
	}
	(&peer{path: to, core: c}).queueControl(c.LinkAt(policy.MQTTSN, to.remote), &p, 0)
}

// congested reports whether too many answers wait already. Control packets are
// never shed, so their bound is kept by ignoring the request, which is retried.
func (c *core) congested(s *session, from path) bool {
	if s == nil {
		return c.controls[c.ControlLane(c.LinkAt(policy.MQTTSN, from.remote))] >= maxLinkControls
	}
	return s.peer.controls != nil && (s.peer.controls.Len() >= maxPeerControls || c.controls[s.peer.lane] >= maxLinkControls)
}

// encode returns nil, and counts that, for a packet that the path cannot carry.
func (p *peer) encode(packet *mqttsn.Packet) []byte {
	data, err := packet.AppendBinary(nil)
	if err != nil || len(data) > p.room() {
		p.core.Discard(route.TooLarge)
		return nil
	}
	return data
}

func (p *peer) queueControl(link *route.Link, packet *mqttsn.Packet, mark uint8) {
	c, data := p.core, p.encode(packet)
	if data == nil {
		return
	}
	if p.controls == nil {
		p.controls, p.link, p.lane = c.NewControl(p), link, c.ControlLane(link)
		p.controls.Move(p.lane, false)
	}
	c.controls[p.lane]++
	tag := uint16(mark)
	// An event may carry the id that a SUBACK gives, and means nothing before the CONNACK.
	if p.session != nil && (packet.Type == mqttsn.SubAck || packet.Type == mqttsn.ConnAck) {
		tag |= preamble
		p.preambles++
		p.session.updateLanes()
	}
	p.controls.Offer(sched.Item{Event: c.Stamp(&sched.Event{Message: message.Message{Payload: data}}), Tag: tag})
}

// Send implements [sched.Owner] for the control packets.
func (p *peer) Send(q *sched.Queue) int {
	c := p.core
	if c.full() {
		q.Move(nil, true)
		c.stalledPeers = append(c.stalledPeers, p)
		return 0
	}
	item := q.Take()
	if q.Len() == 0 {
		p.controls = nil
	}
	if c.controls[p.lane]--; c.controls[p.lane] == 0 {
		delete(c.controls, p.lane)
	}
	if item.Tag&preamble != 0 {
		p.preambles--
		p.session.updateLanes()
	}
	return p.emitEncoded(p.link, item.Payload, uint8(item.Tag))
}

// Lost implements [sched.Owner]. No control packet is ever lost.
func (p *peer) Lost(*sched.Queue, sched.Item, sched.Loss) {}

// emitEncoded returns the bytes that the packet takes on the link, which may be nil.
func (p *peer) emitEncoded(link *route.Link, data []byte, mark uint8) int {
	p.core.emit(outgoing{peer: p, data: data, dscp: cmp.Or(mark, p.core.controlMark(link)), encoded: true})
	length := len(data) + p.envelopeSize()
	return max(length, link.EventSize(length-shortHeader))
}

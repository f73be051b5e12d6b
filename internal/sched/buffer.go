package sched

// maxBufferBytes bounds a buffer of large events before its packet limit does.
const maxBufferBytes = 32 << 20

// buffer bounds the QoS 0 samples that wait for a link in classes, as a
// router's queue would. Adaptive queues bound themselves by age.
type buffer struct {
	limit, packets, bytes int
	// classes lists the queues that are not empty.
	classes [][]*Queue
}

// SetBuffer gives the node a buffer of so many packets. Queues find it when they are next moved or retreated.
func (n *Node) SetBuffer(packets int) {
	if n.buffer == nil {
		n.buffer = new(buffer)
	}
	n.buffer.limit = packets
}

// count books a change to a queue that has just been made.
func (b *buffer) count(q *Queue, packets, bytes int) {
	b.packets, b.bytes = b.packets+packets, b.bytes+bytes
	b.list(q, q.Len() > 0)
}

func (b *buffer) list(q *Queue, wanted bool) {
	for len(b.classes) <= int(q.bufferClass) {
		b.classes = append(b.classes, nil)
	}
	switch class := &b.classes[q.bufferClass]; {
	case wanted && q.bufferIndex == 0:
		*class = append(*class, q)
		q.bufferIndex = int32(len(*class))
	case !wanted && q.bufferIndex != 0:
		*class = unlist(*class, q, func(q *Queue) *int32 { return &q.bufferIndex })
	}
}

// rebuffer counts the queue against the buffer of its nearest link, or against none.
func (q *Queue) rebuffer() {
	if b := q.buffer; b != nil {
		b.packets, b.bytes, q.buffer = b.packets-q.Len(), b.bytes-int(q.bytes), nil
		b.list(q, false)
	}
	if q.treatment.Adaptive || q.held || q.reliable || q.delivery != Sample {
		return
	}
	for n := q.parent; n != nil && q.buffer == nil; n = n.parent {
		q.buffer = n.buffer
	}
	if q.bufferClass = q.treatment.Class; q.buffer != nil {
		q.buffer.count(q, q.Len(), int(q.bytes))
	}
}

// makeRoomInBuffer evicts the newest events of lower classes, the lowest first, and reports whether that was enough.
func (q *Queue) makeRoomInBuffer(item *Item) bool {
	b := q.buffer
	if b == nil || item.Retained && q.Len() == 0 { // state will not come again, and its receiver bounds it
		return true
	}
	for class := len(b.classes) - 1; b.packets >= b.limit || b.bytes+len(item.Payload) > maxBufferBytes; {
		switch {
		case class <= int(q.bufferClass):
			return false
		case len(b.classes[class]) == 0:
			class--
		default:
			victim := b.classes[class][len(b.classes[class])-1]
			evicted := victim.items.PopBack()
			victim.count(&evicted, -1)
			victim.owner.Lost(victim, evicted, BufferFull)
			victim.rerank()
		}
	}
	return true
}

package check

import (
	"encoding/binary"
	"errors"
	"time"
)

// The first byte of a message.
const (
	kindRequest = 1 + iota
	kindReply
	kindRefusal
	kindResend
)

// Bounds that keep a request or a reply inside one unfragmented datagram.
const (
	MaxRanges      = 250
	MaxFilterBytes = 512
)

const (
	maxNumber = 1 << 62
	maxMillis = uint64(24 * time.Hour / time.Millisecond)
)

// ErrMalformed is returned for bytes that are not a message of this protocol.
var ErrMalformed = errors.New("malformed active-check message")

// Message is a [Request], a [Reply] or a [Resend].
type Message interface {
	// Append adds the encoded message to b.
	Append(b []byte) []byte
}

// Range is the numbers from First to Last, both included.
type Range struct{ First, Last uint64 }

// Ranges is a set of numbers, in rising order.
type Ranges []Range

// Add puts in a number above all the others, unless that would exceed MaxRanges.
func (r *Ranges) Add(number uint64) bool {
	switch n := len(*r); {
	case n > 0 && (*r)[n-1].Last+1 == number:
		(*r)[n-1].Last = number
	case n < MaxRanges:
		*r = append(*r, Range{number, number})
	default:
		return false
	}
	return true
}

// All yields each number.
func (r Ranges) All(yield func(uint64) bool) {
	for _, span := range r {
		for number := span.First; number <= span.Last; number++ {
			if !yield(number) {
				return
			}
		}
	}
}

// Request is a client's check.
type Request struct {
	// ID is echoed in the reply.
	ID uint8
	// Epoch is that of the last reply, or 0. Under any but the current epoch
	// the rest of the request means nothing.
	Epoch uint32
	// Have acknowledges every number up to it.
	Have    uint64
	Missing Ranges
	// Latest lists topic filters for which only the newest event is wanted.
	Latest []string
}

// Reply answers a Request.
type Reply struct {
	ID uint8
	// Epoch names this run of numbers. It changes when the gateway loses the session.
	Epoch uint32
	// Have is what the client has acknowledged, and Last the newest number sent.
	Have, Last uint64
	// Unnumbered counts the events of this epoch that left without a number
	// because the window was full.
	Unnumbered uint64
	// RetryAfter, when set, says that the queue was full and the request was not looked at.
	RetryAfter time.Duration
	// Wait is the least time between checks that the link can afford.
	Wait time.Duration
	// Pace is the time between checks at which all clients together load the gateway lightly.
	Pace time.Duration
	// Bound is the longest that a check waits in a gateway that is not congested.
	Bound time.Duration
	// Gone are events that will not be sent again. Superseded are those
	// for which a newer event of a Latest topic stands.
	Gone, Superseded Ranges
}

// Resend is a recovered event. It names its topic, so it needs no REGISTER.
type Resend struct {
	Epoch  uint32
	Number uint64
	// Age is the time since the gateway got the event.
	Age     time.Duration
	Topic   string
	Payload []byte
}

// Append implements [Message].
func (r Request) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(append(b, kindRequest, r.ID), r.Epoch)
	b = appendRanges(binary.AppendUvarint(b, r.Have), r.Have, r.Missing)
	for _, filter := range r.Latest {
		b = appendText(b, filter)
	}
	return b
}

// Append implements [Message].
func (r Reply) Append(b []byte) []byte {
	if r.RetryAfter > 0 {
		b = appendMillis(append(b, kindRefusal), r.RetryAfter)
	} else {
		b = append(b, kindReply)
	}
	b = binary.BigEndian.AppendUint32(append(b, r.ID), r.Epoch)
	for _, value := range [...]uint64{r.Have, r.Last - r.Have, r.Unnumbered} {
		b = binary.AppendUvarint(b, value)
	}
	for _, span := range [...]time.Duration{r.Wait, r.Pace, r.Bound} {
		b = appendMillis(b, span)
	}
	return appendRanges(appendRanges(b, r.Have, r.Gone), r.Have, r.Superseded)
}

// Append implements [Message].
func (r Resend) Append(b []byte) []byte {
	b = appendResendHead(b, r.Epoch, r.Number, r.Age)
	return append(appendText(b, r.Topic), r.Payload...)
}

func appendResendHead(b []byte, epoch uint32, number uint64, age time.Duration) []byte {
	b = binary.BigEndian.AppendUint32(append(b, kindResend), epoch)
	return appendMillis(binary.AppendUvarint(b, number), age)
}

func appendText(b []byte, text string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

func appendMillis(b []byte, span time.Duration) []byte {
	millis := (max(span, 0) + time.Millisecond - 1) / time.Millisecond
	return binary.AppendUvarint(b, min(uint64(millis), maxMillis))
}

func appendRanges(b []byte, previous uint64, ranges Ranges) []byte {
	b = append(b, byte(len(ranges)))
	for _, span := range ranges {
		b = binary.AppendUvarint(binary.AppendUvarint(b, span.First-previous-1), span.Last-span.First)
		previous = span.Last
	}
	return b
}

// Decode reads a message. The payload of a Resend aliases data.
func Decode(data []byte) (Message, error) {
	r := reader{rest: data}
	var message Message
	switch kind := r.take(1)[0]; kind {
	case kindRequest:
		message = r.request()
	case kindReply, kindRefusal:
		message = r.reply(kind == kindRefusal)
	case kindResend:
		message = Resend{r.epoch(), r.number(maxNumber), r.millis(), r.text(), r.take(len(r.rest))}
	default:
		r.failed = true
	}
	if r.failed || len(r.rest) > 0 {
		return nil, ErrMalformed
	}
	return message, nil
}

// reader yields zeros once it has failed, so that callers check only at the end.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) request() Request {
	request := Request{ID: r.take(1)[0], Epoch: r.epoch(), Have: r.number(maxNumber)}
	request.Missing = r.ranges(request.Have)
	r.failed = r.failed || len(r.rest) > MaxFilterBytes
	for len(r.rest) > 0 && !r.failed {
		request.Latest = append(request.Latest, r.text())
	}
	return request
}

func (r *reader) reply(refused bool) Reply {
	var reply Reply
	if refused {
		reply.RetryAfter = r.millis()
	}
	reply.ID, reply.Epoch, reply.Have = r.take(1)[0], r.epoch(), r.number(maxNumber)
	reply.Last, reply.Unnumbered = reply.Have+r.number(Window), r.number(maxNumber)
	reply.Wait, reply.Pace, reply.Bound = r.millis(), r.millis(), r.millis()
	reply.Gone, reply.Superseded = r.ranges(reply.Have), r.ranges(reply.Have)
	return reply
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.failed = true
		return make([]byte, n)
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) number(limit uint64) uint64 {
	value, n := binary.Uvarint(r.rest)
	if n <= 0 || value > limit {
		r.failed = true
		return 0
	}
	r.rest = r.rest[n:]
	return value
}

func (r *reader) epoch() uint32 { return binary.BigEndian.Uint32(r.take(4)) }

func (r *reader) millis() time.Duration { return time.Duration(r.number(maxMillis)) * time.Millisecond }

func (r *reader) text() string { return string(r.take(int(r.number(uint64(len(r.rest)))))) }

func (r *reader) ranges(have uint64) Ranges {
	var ranges Ranges
	previous := have
	for range r.take(1)[0] {
		first := previous + 1 + r.number(Window)
		previous = first + r.number(Window)
		ranges = append(ranges, Range{first, previous})
	}
	r.failed = r.failed || len(ranges) > MaxRanges || previous > have+Window
	return ranges
}

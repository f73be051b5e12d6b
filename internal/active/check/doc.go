// Package check is the protocol of active checks, and the gateway's side of it.
// It does no I/O and reads no clock.
//
// A client asks for active checks by subscribing to [Topic]. From then on the
// gateway numbers the QoS 0 events of that connection as they leave, in the
// otherwise unused message id. What the plan sheds is never numbered, so a
// missing number is always a loss. The client publishes a [Request] on Topic to
// say what it has and what it misses, and gets a [Reply] and a [Resend] for
// each event that is still in the gateway's history.
package check

// Topic carries every message of the protocol. As a short topic name it needs
// no REGISTER, and no wildcard subscription matches it.
const Topic = "$c"

// Window is how far the gateway's numbers may run ahead of what the client has
// acknowledged. Being well under the range of a message id, it makes every id
// unambiguous however long an outage lasts.
const Window = 1 << 14

// idCount leaves out the id 0, which marks an event without a number.
const idCount = 1<<16 - 1

// MessageID returns the message id that carries a number. Numbers start at 1.
func MessageID(number uint64) uint16 { return uint16((number-1)%idCount + 1) }

// Number returns the number above have that a message id carries, or false if
// the id belongs to an earlier event.
func Number(id uint16, have uint64) (uint64, bool) {
	ahead := (uint64(id)+idCount-uint64(MessageID(have+1)))%idCount + 1
	return have + ahead, id != 0 && ahead <= Window
}

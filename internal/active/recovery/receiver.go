package recovery

import (
	"math/rand/v2"
	"time"

	"github.com/priodex/priodex/internal/active/check"
)

const (
	// patience is how many checks go unanswered before a gateway that has never
	// replied, nor numbered an event, is taken not to know the protocol.
	patience = 5
	// outage is how many go unanswered, with no event either, before the link is taken to be down.
	outage = 2
)

// Counts sums up a receiver's work.
type Counts struct {
	// Lost events did not arrive at first. Each is later Recovered, Superseded, or Gone for good.
	Lost, Recovered, Superseded, Gone uint64
	Duplicates                        uint64
	Checks, Unanswered, Refused       uint64
}

// Receiver follows the numbered events of one connection, and schedules its checks.
// After any call, [Receiver.Due] may have moved.
type Receiver struct {
	settings Settings
	interval *Interval
	backoff  backoff
	counts   Counts

	// epoch is 0 until the gateway has replied. Message ids mean nothing before
	// that, as another make of gateway may put anything there, so they wait in early.
	epoch       uint32
	early       []uint16
	reconnected bool
	window      window
	unnumbered  uint64

	// What the interval was last told.
	observedAt                 time.Time
	observedLost, observedLast uint64

	due      time.Time
	hurried  bool
	awaiting bool
	// silences counts the checks without an answer, and dark those without an event either.
	silences, dark int
	linkWait       time.Duration
	// The latest checks, by id, so that a late reply still gives a response time.
	id       uint8
	sentAt   [8]time.Time
	sentHave uint64
}

// NewReceiver returns a receiver for valid settings. It checks nothing before Start.
func NewReceiver(settings Settings, random *rand.Rand) *Receiver {
	s := settings.withDefaults()
	return &Receiver{settings: s, interval: NewInterval(s, random), backoff: backoff{settings: s, random: random}}
}

// Start begins the checks of a session.
func (r *Receiver) Start(now time.Time) {
	r.due, r.awaiting, r.silences = now.Add(r.backoff.draw()), false, 0
}

// Stop forgets a session that has ended. What it still missed is gone.
func (r *Receiver) Stop() {
	r.due, r.early, r.reconnected = time.Time{}, nil, true
	r.abandon()
}

func (r *Receiver) abandon() (gone uint64) {
	for _, s := range r.window.slots {
		if !s.missed.IsZero() {
			gone++
		}
	}
	r.counts.Gone += gone
	r.epoch, r.window = 0, window{}
	return gone
}

// Due returns when to call Poll, or zero for never.
func (r *Receiver) Due() time.Time { return r.due }

// Epoch names the run of numbers, and is 0 while the gateway has not replied.
func (r *Receiver) Epoch() uint32 { return r.epoch }

// Foreign reports whether the gateway seems not to know the protocol.
func (r *Receiver) Foreign() bool { return r.epoch == 0 && len(r.early) == 0 && r.silences >= patience }

// Interval returns the current interval, without any backoff.
func (r *Receiver) Interval() time.Duration { return r.interval.Current() }

// Counts returns the totals so far. Lost falls again when an event was only late.
func (r *Receiver) Counts() Counts { return r.counts }

// Event takes the message id of a QoS 0 event. It returns the event's number,
// or 0 if that is unknown, and whether this is its first arrival.
func (r *Receiver) Event(now time.Time, id uint16) (number uint64, fresh bool) {
	if id == 0 {
		return 0, true
	}
	if r.dark >= outage {
		// The link is back, and the silence said nothing of the gateway's load.
		r.backoff.value, r.hurried = 0, false
	}
	r.dark = 0
	if r.epoch == 0 {
		if len(r.early) < check.Window {
			r.early = append(r.early, id)
		}
		return 0, true
	}
	number, ahead := check.Number(id, r.window.have)
	if !ahead || !r.arrive(now, number) {
		r.counts.Duplicates++
		return 0, false
	}
	r.counts.Lost--
	if r.wantsRepair() || r.windowFilling() {
		r.hurry(now)
	}
	return number, true
}

// Resend takes a recovered event, and reports whether this is its first arrival.
func (r *Receiver) Resend(now time.Time, resend check.Resend) bool {
	if r.epoch == 0 || resend.Epoch != r.epoch || !r.arrive(now, resend.Number) {
		r.counts.Duplicates++
		return false
	}
	r.counts.Recovered++
	// A reply comes ahead of its events, so the check that it hurried may be needed no longer.
	if r.hurried && !r.awaiting && !r.wantsRepair() && !r.windowFilling() {
		r.schedule(now, false)
	}
	return true
}

func (r *Receiver) arrive(now time.Time, number uint64) bool {
	r.counts.Lost += r.window.extend(now, number)
	return r.window.settle(number)
}

// Reply takes the answer to a check. It returns how many events turn out to be
// gone, and whether an unknown number of others may be too.
func (r *Receiver) Reply(now time.Time, reply check.Reply) (gone uint64, unknown bool) {
	sentAt := r.sentAt[int(reply.ID)%len(r.sentAt)]
	if int(r.id-reply.ID) >= len(r.sentAt) || sentAt.IsZero() {
		return 0, false
	}
	current := r.awaiting && reply.ID == r.id
	if reply.Epoch != r.epoch {
		if !current && r.epoch != 0 {
			return 0, false // a straggler from an earlier session
		}
		unknown = r.epoch != 0
		gone = r.abandon()
		r.adopt(now, reply)
	}
	r.counts.Lost += r.window.extend(now, reply.Last)
	for number := range reply.Superseded.All {
		if r.window.settle(number) {
			r.counts.Superseded++
		}
	}
	for number := range reply.Gone.All {
		if r.window.settle(number) {
			r.counts.Gone++
			gone++
		}
	}
	if reply.Unnumbered > r.unnumbered {
		r.unnumbered, unknown = reply.Unnumbered, true
	}

	r.silences, r.dark, r.linkWait = 0, 0, reply.Wait
	congested := r.backoff.measure(reply, now.Sub(sentAt))
	r.observe(now)
	if current {
		r.answered(now, reply, congested)
	} else if r.wantsRepair() {
		r.hurry(now)
	}
	return gone, unknown
}

// adopt starts an epoch, and gives the events that came before its first reply their numbers.
func (r *Receiver) adopt(now time.Time, reply check.Reply) {
	r.epoch, r.window, r.unnumbered = reply.Epoch, window{have: reply.Have}, 0
	r.sentHave, r.observedLast, r.observedAt = reply.Have, reply.Have, now
	for _, id := range r.early {
		// After a reconnect, an id too far beyond the last to have overtaken the reply is left over from the old session.
		number, ahead := check.Number(id, r.window.have)
		if ahead && (number <= reply.Last+uint64(len(r.early)) || !r.reconnected) && r.arrive(now, number) {
			r.counts.Lost--
		}
	}
	r.early = nil
}

// observe tells the interval of new losses, or of a whole interval without any.
func (r *Receiver) observe(now time.Time) {
	losses, elapsed := r.counts.Lost-min(r.counts.Lost, r.observedLost), now.Sub(r.observedAt)
	if losses > 0 || elapsed >= r.interval.Current() {
		r.interval.Observe(elapsed, losses, r.window.last()-r.observedLast)
		r.observedAt, r.observedLost, r.observedLast = now, r.counts.Lost, r.window.last()
	}
}

func (r *Receiver) answered(now time.Time, reply check.Reply, congested bool) {
	refused := reply.RetryAfter > 0
	if refused {
		r.counts.Refused++
	}
	if congested {
		r.backoff.grow(r.interval.Current(), reply.RetryAfter)
	} else {
		r.backoff.calm(r.interval.Current())
	}
	r.schedule(now, r.wantsRepair() || refused && r.settings.adaptive())
}

// wantsRepair reports whether something is known to be missing, under a strategy that acts on that.
func (r *Receiver) wantsRepair() bool { return len(r.window.slots) > 0 && r.settings.adaptive() }

// windowFilling reports whether the gateway needs an acknowledgement to go on numbering.
func (r *Receiver) windowFilling() bool { return r.window.have-r.sentHave > check.Window/4 }

func (r *Receiver) schedule(now time.Time, soon bool) {
	wait := r.interval.Current()
	if soon {
		wait = r.settings.Min
	}
	r.due, r.awaiting, r.hurried = now.Add(max(wait, r.linkWait)+r.backoff.draw()), false, soon
}

// hurry brings the next check forward, as far as the least interval allows.
func (r *Receiver) hurry(now time.Time) {
	if r.awaiting || r.hurried || r.due.IsZero() {
		return
	}
	r.hurried = true
	rested := r.sentAt[int(r.id)%len(r.sentAt)].Add(max(r.settings.Min, r.linkWait))
	if due := now.Add(max(rested.Sub(now), reordering) + r.backoff.draw()); due.Before(r.due) {
		r.due = due
	}
}

// Poll returns the check to send now, if one is due.
func (r *Receiver) Poll(now time.Time) (check.Request, bool) {
	if r.due.IsZero() || now.Before(r.due) {
		return check.Request{}, false
	}
	if r.awaiting {
		r.counts.Unanswered++
		r.silences++
		r.dark++
		r.backoff.grow(r.interval.Current(), 0)
		r.schedule(now, r.settings.adaptive() || r.epoch == 0)
		if r.Foreign() {
			r.due = now.Add(r.settings.Max)
		}
		return check.Request{}, false
	}
	r.id++
	r.counts.Checks++
	r.sentAt[int(r.id)%len(r.sentAt)], r.sentHave = now, r.window.have
	r.due, r.awaiting = now.Add(r.backoff.timeout()), true
	return check.Request{ID: r.id, Epoch: r.epoch, Have: r.window.have, Missing: r.window.ask(now)}, true
}

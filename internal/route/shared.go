package route

import "slices"

// group is the members of one shared subscription, as one topic sees them.
type group struct {
	members []member
	turn    int
}

type member struct {
	stream       *Stream
	subscription *Subscription
}

// next takes the members in turn. It prefers those that are connected, and then those with the fewest events waiting.
func (g *group) next() (*Stream, *Subscription) {
	m := g.choose(nil)
	return m.stream, m.subscription
}

// choose returns the best member but one, or the zero member.
func (g *group) choose(except *Stream) (best member) {
	first := g.turn + 1
	for i := range g.members {
		m := g.members[(first+i)%len(g.members)]
		if m.stream == except || best.stream != nil && !m.readier(best) {
			continue
		}
		if best, g.turn = m, first+i; m.connected() && m.stream.Waiting() == 0 {
			break
		}
	}
	return best
}

func (m member) connected() bool { return m.stream.Client.address.IsValid() }

func (m member) readier(other member) bool {
	if m.connected() != other.connected() {
		return m.connected()
	}
	return m.stream.Waiting() < other.stream.Waiting()
}

// onlyGroup returns the group from which all the stream's events come, or nil.
func (s *Stream) onlyGroup() (only *group) {
	if s.Client.table.route(s.Topic); s.direct {
		return nil
	}
	for _, g := range s.Topic.groups {
		if slices.ContainsFunc(g.members, func(m member) bool { return m.stream == s }) {
			if only != nil {
				return nil
			}
			only = g
		}
	}
	return only
}

func (c *Client) sharesAny() bool {
	for _, sub := range c.subscriptions {
		if sub.Group != "" {
			return true
		}
	}
	return false
}

// HandOverShared gives the unsent events of the client's shared subscriptions
// to another member: one that is connected, or any if the client is ending.
func (c *Client) HandOverShared(ending bool) {
	if !c.sharesAny() {
		return
	}
	for _, s := range c.waitingStreams() {
		if g := s.onlyGroup(); g != nil {
			if heir := g.choose(s); heir.stream != nil && (ending || heir.connected()) {
				s.MoveTo(heir.stream, heir.subscription.QoS)
			}
		}
	}
}

// TakeOverShared gives a client that has just connected the unsent events of its groups' absent members.
func (c *Client) TakeOverShared() {
	if !c.sharesAny() {
		return
	}
	for s := range c.Streams {
		g := s.onlyGroup()
		if g == nil {
			continue
		}
		own := g.members[slices.IndexFunc(g.members, func(m member) bool { return m.stream == s })]
		for _, m := range g.members {
			if !m.connected() && m.stream.Waiting() > 0 && m.stream.onlyGroup() == g {
				m.stream.MoveTo(s, own.subscription.QoS)
			}
		}
	}
}

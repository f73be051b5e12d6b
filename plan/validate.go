package plan

import (
	"net/netip"
	"strconv"
	"strings"

	"github.com/priodex/priodex/internal/base/topic"
)

// MaxNameLength bounds, in bytes, the id of a subscriber and the name of a link or broker.
const MaxNameLength = 128

// These bounds lie far beyond real use, and keep every sum in a plan finite.
const (
	maxBandwidth  = 1e15
	maxRate       = 1e12
	minStageRate  = 1e-3
	minMaxRate    = 1e-6
	maxSize       = 1 << 28 // MQTT's own limit
	maxSizeCV     = 1000
	maxPacket     = 1 << 20
	maxBuffer     = 1_000_000
	maxPriorities = 64
	maxFlows      = 1024
	maxBrokers    = 64
	minWeight     = 1e-9
	maxWeight     = 1e9
	maxAlpha      = 20
	maxPoints     = 32
)

// Validate returns the state's problems, at most about 20, as joined [FieldError] values.
func (s State) Validate() error {
	return validate(func(c *checker) {
		s.check(c)
		s.checkPlacement(c)
	})
}

// Validate checks a link by itself.
func (l Link) Validate() error { return validate(l.check) }

// Validate checks a policy by itself.
func (p Policy) Validate() error { return validate(func(c *checker) { p.check(c, "") }) }

// Validate checks a topic by itself.
func (t Topic) Validate() error { return validate(t.check) }

// Validate checks one subscriber by itself.
func (s Subscriber) Validate() error { return validate(s.check) }

// check covers all that planning relies on.
func (s State) check(c *checker) {
	knownBroker := func(name string) {
		if s.brokerOf(name) < 0 {
			c.fail("broker", "there is no broker named %s", quote(name))
		}
	}
	links, subnets := map[string]int{}, map[netip.Prefix]int{}
	parents := s.parents()
	c.each("links", len(s.Links), func(i int) {
		s.Links[i].check(c)
		unique(c, links, "name", s.Links[i].Name)
		for _, subnet := range s.Links[i].Subnets {
			unique(c, subnets, "subnets", subnet.Masked())
		}
		knownBroker(s.Links[i].Broker)
		s.checkParent(c, parents, i)
	})
	s.Policy.check(c, "policy.")
	if len(s.Brokers) > maxBrokers {
		c.fail("brokers", "there can be at most %d, not %d", maxBrokers, len(s.Brokers))
	}
	brokers := map[string]int{}
	c.each("brokers", len(s.Brokers), func(i int) {
		s.Brokers[i].check(c)
		unique(c, brokers, "name", s.Brokers[i].Name)
	})
	topics := make(map[string]int, len(s.Topics))
	c.each("topics", len(s.Topics), func(i int) {
		s.Topics[i].check(c)
		unique(c, topics, "name", s.Topics[i].Name)
		knownBroker(s.Topics[i].Broker)
	})
	c.each("rules", len(s.Rules), func(i int) {
		asked := s.Rules[i].subscription(s.Rules[i].Topic)
		c.filter(asked.Topic)
		asked.check(c)
	})
	ids := make(map[string]int, len(s.Subscribers))
	c.each("subscribers", len(s.Subscribers), func(i int) {
		s.Subscribers[i].check(c)
		unique(c, ids, "id", s.Subscribers[i].ID)
	})
}

// checkPlacement finds subscribers whose place is a mistake. They can still be planned.
func (s State) checkPlacement(c *checker) {
	held := map[netip.AddrPort]int{}
	c.each("subscribers", len(s.Subscribers), func(i int) {
		subscriber := s.Subscribers[i]
		_, placed := s.LinkOf(subscriber)
		switch {
		case placed:
		case subscriber.Link != "":
			c.fail("link", "there is no link named %s", quote(subscriber.Link))
		case len(s.Links) > 1 && !subscriber.Address.IsValid():
			c.fail("link", "there are %d links, so a subscriber needs a link or an address", len(s.Links))
		}
		if !subscriber.Address.IsValid() {
			return
		}
		for _, port := range subscriber.Ports {
			end := netip.AddrPortFrom(subscriber.Address.Unmap(), port)
			if holder, ok := held[end]; !ok || holder != i { // a subscriber's own duplicates are reported already
				unique(c, held, "ports", end)
			}
		}
	})
}

func (l Link) check(c *checker) {
	l = l.WithDefaults()
	c.name("name", l.Name)
	if l.Bandwidth == 0 {
		c.fail("bandwidth", "is required and must be above 0, such as 320kbit")
	} else {
		c.between("bandwidth", float64(l.Bandwidth), 1, maxBandwidth)
	}
	c.fraction("headroom", l.Headroom.Share)
	c.between("priorities", float64(l.Priorities), 1, maxPriorities)
	c.between("mtu", float64(l.MTU), 1, maxPacket)
	if l.MTU > 0 && (*l.Overhead < 0 || *l.Overhead >= l.MTU) {
		c.fail("overhead", "must be from 0 to below the mtu of %d, not %d", l.MTU, *l.Overhead)
	}
	c.between("buffer", float64(l.Buffer), 1, maxBuffer)
	c.fraction("loss", l.Loss)
	c.span("delay", l.Delay)
	checkStageRate(c, "lookup_rate", l.LookupRate)
	c.each("subnets", len(l.Subnets), func(i int) {
		if !l.Subnets[i].IsValid() {
			c.fail("", "must be a subnet such as 198.18.0.0/24")
		}
	})
	if l.Switch == nil {
		return
	}
	if _, err := strconv.ParseUint(strings.TrimPrefix(l.Switch.DPID, "0x"), 16, 64); err != nil {
		c.fail("switch.dpid", "must be 1 to 16 hexadecimal digits, not %s", quote(l.Switch.DPID))
	}
	if l.Switch.Port == 0 {
		c.fail("switch.port", "is required; OpenFlow ports count from 1")
	}
	c.between("switch.other_share", l.Switch.OtherShare, 0, 0.9)
	c.between("switch.headers", float64(l.Switch.Headers), 0, 1000)
}

func checkStageRate(c *checker, field string, rate float64) {
	if rate != 0 {
		c.between(field, rate, minStageRate, maxRate)
	}
}

func (p Policy) check(c *checker, prefix string) {
	c.between(prefix+"flows", float64(p.Flows), 0, maxFlows)
	oneOf(c, prefix+"priority", p.Priority, PriorityNone, PriorityRandom, PriorityGreedy, PriorityCluster, PriorityDeadline)
	oneOf(c, prefix+"drop", p.Drop, DropNone, DropFlat, DropLinear, DropExponential, DropOptimized, DropAdaptive)
	oneOf(c, prefix+"arrivals", p.Arrivals, ArrivalsIndependent, ArrivalsBatched)
}

func (b Broker) check(c *checker) {
	c.name("name", b.Name)
	checkStageRate(c, "match_rate", b.MatchRate)
	checkStageRate(c, "send_rate", b.SendRate)
	b.Publishers.check(c, "publishers.")
	b.Forwarding.check(c, "forwarding.")
}

func (h *Hop) check(c *checker, prefix string) {
	if h == nil {
		return
	}
	if h.Bandwidth != 0 {
		c.between(prefix+"bandwidth", float64(h.Bandwidth), 1, maxBandwidth)
	}
	if h.Overhead != nil {
		c.between(prefix+"overhead", float64(*h.Overhead), 0, defaultMTU-1)
	}
	c.fraction(prefix+"loss", h.Loss)
	c.span(prefix+"delay", h.Delay)
}

func (t Topic) check(c *checker) {
	if err := topic.CheckName(t.Name); err != nil {
		c.fail("name", "%v", err)
	}
	c.between("rate", t.Rate, 0, maxRate)
	c.between("size", t.Size, 0, maxSize)
	c.between("size_cv", t.SizeCV, 0, maxSizeCV)
}

func (s Subscriber) check(c *checker) {
	c.name("id", s.ID)
	if s.Link != "" {
		c.name("link", s.Link)
	}
	if s.Address.IsUnspecified() || s.Address.IsMulticast() {
		c.fail("address", "must be the address of one host, not %v", s.Address.WithZone(""))
	}
	if len(s.Ports) > maxFlows {
		c.fail("ports", "there can be at most %d, not %d", maxFlows, len(s.Ports))
	} else {
		ports := map[uint16]int{}
		c.each("ports", len(s.Ports), func(i int) {
			if s.Ports[i] == 0 {
				c.fail("", "must be from 1 to 65535, not 0")
			}
			unique(c, ports, "", s.Ports[i])
		})
	}
	c.subscribers++
	c.each("subscriptions", len(s.Subscriptions), func(i int) {
		asked := &s.Subscriptions[i]
		use := c.filter(asked.Topic)
		if use.subscriber == c.subscribers {
			c.fail("topic", "%s is already in subscriptions[%d]", quote(asked.Topic), use.index)
		}
		use.subscriber, use.index = c.subscribers, i
		asked.check(c)
	})
}

// check covers all but the filter.
func (s *Subscription) check(c *checker) {
	s.Utility.check(c)
	c.span("deadline", s.Deadline)
	c.between("min_success", s.MinSuccess, 0, 1)
	c.between("qos", float64(s.QoS), 0, 2)
	oneOf(c, "delivery", s.Delivery, DeliverySample, DeliveryLatest, DeliveryAll)
	if s.MaxRate != 0 {
		c.between("max_rate", s.MaxRate, minMaxRate, maxRate)
	}
}

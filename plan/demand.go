package plan

import "github.com/priodex/priodex/queueing"

// linkDemand is what the subscriptions behind a link offer it. It is the first
// of planning's three steps: an [allocation] and a [prediction] follow.
type linkDemand struct {
	*network
	index  int
	link   Link
	wire   wire
	broker int
	// receivers include those behind the link's children.
	receivers []receiver
	// inner lists, for a link with no parent, all links inside it, each after its
	// own children. order is a link's place in that list, where the outermost comes last.
	inner []*linkDemand
	order int

	sources      []*source
	spareSources []source
	// coarseness doubles the width of a [topicGroup] so many times.
	coarseness uint
	// lookup is the wait for the link's switch, which takes lookupTime for each packet.
	lookup     passage
	lookupTime float64
	count      int // of subscriptions
	offered    float64
	// reserved is the load of the subscriptions that were granted their QoS. floorLoad adds the floors.
	reserved, floorLoad float64
}

func (n *network) newLinkDemand(index int) *linkDemand {
	l := &linkDemand{network: n, index: index, link: n.link(index), broker: n.brokerOfLink(index), receivers: n.behind(index), lookup: freePassage}
	l.wire = l.link.wire()
	return l
}

// demandOn prepares a link that has no parent, with all the links inside it.
func (n *network) demandOn(index int) *linkDemand {
	l := n.newLinkDemand(index)
	l.nest(l)
	l.order = len(l.inner)
	return l
}

func (l *linkDemand) isManaged() bool { return l.index < len(l.Links) }

// release hands the filter slots on to the next link, and claim takes them back.
func (l *linkDemand) release() {
	for _, s := range l.sources {
		l.slots[s.id] = 0
	}
}

func (l *linkDemand) claim() {
	for i, s := range l.sources {
		l.slots[s.id] = int32(i + 1)
	}
}

func (l *linkDemand) eachDemand(visit func(*receiver, *demand)) {
	for i := range l.receivers {
		r := &l.receivers[i]
		for j := range r.demands {
			visit(r, &r.demands[j])
		}
	}
}

// measure finds what each subscription offers the link and those inside it, and reports the stages on the way.
func (l *linkDemand) measure(p *Plan) {
	for _, inner := range l.inner {
		inner.measure(p)
		inner.release()
	}
	var busiest queueing.Work
	var busiestID string
	for i := range l.receivers {
		if sending := l.gather(&l.receivers[i]); sending.Load > busiest.Load {
			busiest, busiestID = sending, l.receivers[i].ID
		}
	}
	if l.link.Parent == "" {
		p.addStage("the broker's queue for subscriber "+quote(busiestID), busiest)
	}
	p.addStage("the switch lookup of link "+quote(l.link.Name), l.lookUp())
	l.boundGroups()
	for i := range l.receivers {
		l.appraise(&l.receivers[i])
	}
}

package plan

import "github.com/priodex/priodex/queueing"

// linkDemand is what the subscriptions behind a link offer it. It is the first
// of planning's three steps: an [allocation] and a [prediction] follow.
type linkDemand struct {
	*network
	index     int
	link      Link
	wire      wire
	broker    int
	receivers []receiver

	sources      []*source
	spareSources []source
	lookupTime   float64
	count        int // of subscriptions
	offered      float64
}

func (n *network) demandOn(index int) *linkDemand {
	l := &linkDemand{network: n, index: index, link: n.link(index), broker: n.brokerOfLink(index), receivers: n.receivers[index]}
	l.wire = l.link.wire()
	return l
}

func (l *linkDemand) isManaged() bool { return l.index < len(l.Links) }

// release hands the filter slots on to the next link.
func (l *linkDemand) release() {
	for _, s := range l.sources {
		l.slots[s.id] = 0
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

// measure finds what each subscription offers the link, and reports the stages on the way.
func (l *linkDemand) measure(p *Plan) {
	var busiest queueing.Work
	var busiestID string
	for i := range l.receivers {
		if sending := l.gather(&l.receivers[i]); sending.Load > busiest.Load {
			busiest, busiestID = sending, l.receivers[i].ID
		}
	}
	p.addStage("the broker's queue for subscriber "+quote(busiestID), busiest)
	p.addStage("the switch lookup of link "+quote(l.link.Name), l.lookUp())
	for i := range l.receivers {
		l.appraise(&l.receivers[i])
	}
}

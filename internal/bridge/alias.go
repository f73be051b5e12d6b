package bridge

import "github.com/priodex/priodex/internal/mqtt/packet"

const (
	// aliasBytes is the most that an alias adds to a packet which names its topic too.
	aliasBytes = 5
	// maxCandidates bounds the topics whose use is counted, and countsHalveAfter is in publishes.
	maxCandidates    = 4096
	countsHalveAfter = 4096
)

// aliases gives a broker's topic aliases, of which Mosquitto has ten, to the topics that they save the most for.
type aliases struct {
	maximum int
	uses    map[string]*aliasUse
	holders []*aliasUse
	// next is the holder that the next topic without an alias is compared with.
	next, publishes int
}

type aliasUse struct {
	// bytes sums the topic's length over its recent publishes.
	bytes int
	alias uint16
}

func (a *aliases) apply(p *packet.Publish) {
	if a.maximum == 0 || len(p.Topic) <= aliasBytes {
		return
	}
	if a.publishes++; a.publishes%countsHalveAfter == 0 {
		for name, use := range a.uses {
			if use.bytes /= 2; use.alias == 0 && use.bytes < len(name) {
				delete(a.uses, name)
			}
		}
	}
	use := a.uses[p.Topic]
	if use == nil { // a topic that is sent once needs none
		if len(a.uses) < maxCandidates {
			a.uses[p.Topic] = &aliasUse{bytes: len(p.Topic)}
		}
		return
	}
	use.bytes += len(p.Topic)
	switch a.next++; {
	case use.alias != 0:
		p.Topic = ""
	case len(a.holders) < min(a.maximum, maxCandidates/2):
		a.holders = append(a.holders, use)
		use.alias = uint16(len(a.holders))
	case use.bytes > a.holders[a.next%len(a.holders)].bytes*3/2:
		holder := &a.holders[a.next%len(a.holders)]
		use.alias, (*holder).alias, *holder = (*holder).alias, 0, use
	}
	p.Alias = use.alias
}

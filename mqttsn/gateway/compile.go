package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/priodex/priodex/internal/base/topic"
)

const maxClasses = 256

// compiled is a policy made ready for look-ups. It is built outside the core's
// lock and never changes, and it shares with the last one whatever is the same.
type compiled struct {
	marking Marking
	links   []Link
	flows   map[netip.AddrPort]*flow
	// changed lists the clients whose flow differs from the last policy's.
	changed []netip.AddrPort
	topics  []Traffic
	traffic map[string]Traffic
}

type flow struct {
	subscriber, link string
	fallback         Treatment
	// filters is as given. The indexes into it put exact names first, in order.
	filters []FilterTreatment
	order   []int32
	exact   int
}

func compile(p Policy, last *compiled) (*compiled, error) {
	if p.Marking != MarkClass && p.Marking != MarkTicket && p.Marking != MarkNothing {
		return nil, fmt.Errorf("marking: %q is not known", p.Marking)
	}
	next := &compiled{marking: p.Marking, flows: make(map[netip.AddrPort]*flow, len(p.Flows))}
	names := map[string]bool{}
	for i, l := range p.Links {
		if err := validateLink(l); err != nil {
			return nil, fmt.Errorf("links[%d].%w", i, err)
		}
		if names[l.Name] {
			return nil, fmt.Errorf("links[%d].name: %q is used twice", i, l.Name)
		}
		names[l.Name], l.Subnets = true, slices.Clone(l.Subnets)
		next.links = append(next.links, l)
	}
	for i := range p.Flows {
		given := &p.Flows[i]
		if given.Link != "" && !names[given.Link] {
			return nil, fmt.Errorf("flows[%d].link: there is no link %q", i, given.Link)
		}
		client := canonical(given.Client)
		if next.flows[client] != nil {
			continue
		}
		f := last.flows[client]
		if !f.equals(given) {
			var err error
			if f, err = compileFlow(given); err != nil {
				return nil, fmt.Errorf("flows[%d].%w", i, err)
			}
			next.changed = append(next.changed, client)
		}
		next.flows[client] = f
	}
	for client := range last.flows {
		if next.flows[client] == nil {
			next.changed = append(next.changed, client)
		}
	}
	if next.topics, next.traffic = last.topics, last.traffic; !slices.Equal(p.Topics, last.topics) {
		next.topics, next.traffic = slices.Clone(p.Topics), make(map[string]Traffic, len(p.Topics))
		for _, t := range p.Topics {
			next.traffic[t.Name] = t
		}
	}
	return next, nil
}

func canonical(client netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(client.Addr().Unmap(), client.Port())
}

func validateLink(l Link) error {
	switch {
	case !(l.Bandwidth >= 1) || math.IsInf(l.Bandwidth, 0):
		return fmt.Errorf("bandwidth: must be finite and at least 1 bit/s, not %v", l.Bandwidth)
	case l.Overhead < 0 || l.Overhead > maxDatagram:
		return fmt.Errorf("overhead: must be from 0 to %d, not %d", maxDatagram, l.Overhead)
	case l.MTU != 0 && l.MTU <= l.Overhead:
		return fmt.Errorf("mtu: must exceed the overhead of %d, unlike %d", l.Overhead, l.MTU)
	case l.Buffer < 1:
		return fmt.Errorf("buffer: must be at least 1, not %d", l.Buffer)
	case l.Classes < 0 || l.Classes > maxClasses:
		return fmt.Errorf("classes: must be at most %d, not %d", maxClasses, l.Classes)
	case l.DefaultClass < 0 || l.DefaultClass >= maxClasses:
		return fmt.Errorf("default_class: must be from 0 to %d, not %d", maxClasses-1, l.DefaultClass)
	case math.IsNaN(l.ReliableBudget + l.RecoveryBudget):
		return errors.New("reliable_budget and recovery_budget: must be numbers")
	}
	return nil
}

func validateTreatment(t Treatment) error {
	switch {
	case t.Class < 0 || t.Class >= maxClasses:
		return fmt.Errorf("class: must be from 0 to %d, not %d", maxClasses-1, t.Class)
	case t.Keep < 0 || t.Keep > Levels:
		return fmt.Errorf("keep: must be from 0 to %d, not %d", Levels, t.Keep)
	}
	return nil
}

func (f *flow) equals(given *Flow) bool {
	return f != nil && f.subscriber == given.Subscriber && f.link == given.Link &&
		f.fallback == given.Treatment && slices.Equal(f.filters, given.Filters)
}

func compileFlow(given *Flow) (*flow, error) {
	if err := validateTreatment(given.Treatment); err != nil {
		return nil, fmt.Errorf("treatment.%w", err)
	}
	f := &flow{subscriber: given.Subscriber, link: given.Link, fallback: given.Treatment, filters: slices.Clone(given.Filters)}
	f.order = make([]int32, len(f.filters))
	wildcards := len(f.order)
	for i, entry := range f.filters {
		if err := validateTreatment(entry.Treatment); err != nil {
			return nil, fmt.Errorf("filters[%d].%w", i, err)
		}
		if topic.HasWildcard(entry.Filter) {
			wildcards--
			f.order[wildcards] = int32(i)
		} else {
			f.order[f.exact] = int32(i)
			f.exact++
		}
	}
	slices.SortFunc(f.order[:f.exact], func(a, b int32) int { return strings.Compare(f.filters[a].Filter, f.filters[b].Filter) })
	return f, nil
}

// entry returns the treatment listed for exactly this filter.
func (f *flow) entry(filter string) (Treatment, bool) {
	if topic.HasWildcard(filter) {
		for _, i := range f.order[f.exact:] {
			if f.filters[i].Filter == filter {
				return f.filters[i].Treatment, true
			}
		}
		return Treatment{}, false
	}
	at, found := slices.BinarySearchFunc(f.order[:f.exact], filter, func(i int32, name string) int {
		return strings.Compare(f.filters[i].Filter, name)
	})
	if !found {
		return Treatment{}, false
	}
	return f.filters[f.order[at]].Treatment, true
}

// treatment returns the treatment of a topic name.
func (f *flow) treatment(name string) Treatment {
	if t, ok := f.entry(name); ok {
		return t
	}
	matching := make([]*FilterTreatment, 0, 8)
	for _, i := range f.order[f.exact:] {
		if topic.Covers(f.filters[i].Filter, name) {
			matching = append(matching, &f.filters[i])
		}
	}
	best, found := f.fallback, false
	for _, entry := range matching {
		overruled := slices.ContainsFunc(matching, func(other *FilterTreatment) bool {
			return topic.Covers(entry.Filter, other.Filter) && !topic.Covers(other.Filter, entry.Filter)
		})
		if !overruled && (!found || cmp.Or(entry.Class-best.Class, best.Keep-entry.Keep) < 0) {
			best, found = entry.Treatment, true
		}
	}
	return best
}

package access

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/base/topic"
)

// Caller is the sender of a request. Its checks return a [*Refusal].
type Caller struct {
	// Name is that of its token, or "" when no tokens are configured.
	Name    string
	Role    Role
	Address netip.Addr
	token   *Token
}

// Require refuses all but operators and the given roles.
func (c Caller) Require(roles ...Role) error {
	if c.Role == Operator || c.token != nil && slices.Contains(roles, c.Role) {
		return nil
	}
	return forbidden("", "the token %q has the role %s, which may not use this route", c.Name, c.Role)
}

// CheckID refuses a caller that does not own a subscriber id.
func (c Caller) CheckID(id string) error {
	if err := c.Require(Subscriber); err != nil || c.Role == Operator {
		return err
	}
	if !slices.ContainsFunc(c.token.IDs, func(pattern string) bool { return matchID(pattern, id) }) {
		return forbidden("subscriber", "the token %q owns the ids %q, and not %.255q", c.Name, c.token.IDs, id)
	}
	return nil
}

// CheckLink refuses a caller that may not act as the gateway of a link.
func (c Caller) CheckLink(name string) error {
	if err := c.Require(Gateway); err != nil || c.Role == Operator {
		return err
	}
	if c.token.Links != nil && !slices.Contains(c.token.Links, name) {
		return forbidden("", "the token %q is for the links %q, and not %.255q", c.Name, c.token.Links, name)
	}
	return nil
}

// CheckIntent refuses an intent that the caller could not post even if its
// token held nothing else. [Ledger.Check] counts the rest.
func (c Caller) CheckIntent(intent wire.Intent) error {
	if err := c.CheckID(intent.Subscriber); err != nil || c.Role == Operator {
		return err
	}
	if intent.Address.IsValid() && intent.Address.Unmap().WithZone("") != c.Address {
		return forbidden("address", "only an operator may name an address other than the caller's, %s", c.Address)
	}
	if intent.Link != "" && !slices.Contains(c.token.Links, intent.Link) {
		return forbidden("link", "the token %q may not choose the link %.255q; leave it out, and the address decides", c.Name, intent.Link)
	}
	for i, s := range intent.Subscriptions {
		if !covered(c.token.Topics, s.Topic) {
			return forbidden(fmt.Sprintf("subscriptions[%d].topic", i), "the token %q may subscribe only within %q", c.Name, c.token.Topics)
		}
	}
	if err := c.checkBudgets(claimOf(intent.Subscriptions), claim{}); err != nil {
		return err
	}
	for i, s := range intent.Subscriptions {
		if floorOf(s) == 0 || covered(c.token.FloorTopics, s.Topic) {
			continue
		}
		path := fmt.Sprintf("subscriptions[%d].topic", i)
		if c.token.FloorTopics != nil {
			return forbidden(path, "the token %q may ask for a floor, or QoS 1 or 2, only within %q", c.Name, c.token.FloorTopics)
		}
		if topic.HasWildcard(s.Topic) {
			return forbidden(path, "a floor, or QoS 1 or 2, on a wildcard needs floor_topics in the token %q", c.Name)
		}
	}
	return nil
}

func covered(filters []string, filter string) bool {
	return slices.ContainsFunc(filters, func(allowed string) bool { return topic.Covers(allowed, filter) })
}

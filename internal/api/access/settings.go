// Package access decides who may do what: tokens and roles, a subscriber's
// budgets, the checks on web pages, and the limits on size and rate.
package access

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/priodex/priodex/plan"
)

// Settings is the `access` section of the configuration.
type Settings struct {
	// Tokens are the API's credentials. With none, every caller is an operator.
	Tokens []Token `json:"tokens,omitempty"`
	// BrokerUsers may connect over MQTT. With none, anybody may.
	BrokerUsers []User `json:"broker_users,omitempty"`
	// TLS protects the API and the MQTT listener.
	TLS TLS `json:"tls,omitzero"`
	// Hosts are the DNS names under which the API is reached.
	Hosts []string `json:"hosts,omitempty"`
	// Origins are the other sites whose pages may call the API.
	Origins []string `json:"origins,omitempty"`
	// Open permits listening beyond loopback with no credentials.
	Open bool `json:"let_anyone_on_the_network_in,omitempty"`
}

// Role is what a token is for.
type Role string

// The roles. An operator may do everything.
const (
	Operator   Role = "operator"
	Subscriber Role = "subscriber"
	Gateway    Role = "gateway"
)

// Token is one credential and what it permits.
type Token struct {
	// Name stands for the token in logs and in the store.
	Name  string `json:"name"`
	Role  Role   `json:"role"`
	Token Secret `json:"token"`
	// Links are those that a gateway may own (default: any), or that a
	// subscriber may name in an intent (default: only its address's).
	Links []string `json:"links,omitempty"`

	// IDs are the subscriber ids that the token owns; a final * makes a prefix.
	// The default is the token's name.
	IDs []string `json:"ids,omitempty"`
	// Topics are the filters within which it may subscribe. The default is #.
	Topics []string `json:"topics,omitempty"`
	// WeightBudget bounds the summed worth of the subscriptions of all its ids.
	WeightBudget *float64 `json:"weight_budget,omitempty"`
	// FloorBudget bounds their summed floors, where QoS 1 and 2 count as 1.
	FloorBudget float64 `json:"floor_budget,omitempty"`
	// FloorTopics are the filters within which it may set floors. By default
	// it may set them on single topics only, since a wildcard can hold a whole link.
	FloorTopics []string `json:"floor_topics,omitempty"`
}

const (
	defaultWeightBudget = 100
	minTokenLength      = 16
)

// problems collects field errors.
type problems []error

func (p *problems) add(path, format string, args ...any) {
	*p = append(*p, &plan.FieldError{Path: path, Problem: fmt.Sprintf(format, args...)})
}

// Validate returns a [plan.FieldError] for each mistake.
func (s Settings) Validate() error {
	var found problems
	s.validateTokens(&found)
	s.validateUsers(&found)
	for i, host := range s.Hosts {
		if host == "" || strings.ContainsAny(host, ":/* ") {
			found.add(fmt.Sprintf("access.hosts[%d]", i), "must be a DNS name alone, such as priodex.example.org")
		}
	}
	for i, origin := range s.Origins {
		if u, err := url.Parse(origin); err != nil || u.Host == "" || origin != u.Scheme+"://"+u.Host || strings.Contains(origin, "*") {
			found.add(fmt.Sprintf("access.origins[%d]", i), "must be a scheme and a host with no path, such as https://console.example.org")
		}
	}
	return errors.Join(found...)
}

func (s Settings) validateTokens(found *problems) {
	names, secrets := map[string]bool{}, map[string]string{}
	var owned []ownedIDs
	for i, token := range s.Tokens {
		path, secret := fmt.Sprintf("access.tokens[%d]", i), token.Token.Reveal()
		if token.Name == "" || names[token.Name] {
			found.add(path+".name", "each token needs a name of its own")
		}
		switch other, taken := secrets[secret]; {
		case len(secret) < minTokenLength:
			found.add(path+".token", "must have at least %d characters; `openssl rand -hex 24` makes one", minTokenLength)
		case strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }):
			found.add(path+".token", "must be printable ASCII with no spaces, to fit in an HTTP header")
		case taken:
			found.add(path+".token", "is the same as that of %q", other)
		}
		names[token.Name], secrets[secret] = true, token.Name

		switch token.Role {
		case Subscriber:
			token.validateGrant(path, found)
			for _, id := range token.withDefaults().IDs {
				owned = append(owned, ownedIDs{id, i})
			}
		case Operator, Gateway:
			if len(token.IDs)+len(token.Topics)+len(token.FloorTopics) > 0 || token.WeightBudget != nil || token.FloorBudget != 0 {
				found.add(path+".role", "ids, topics and budgets bind only the subscriber role, and would not limit this token")
			}
			if token.Role == Operator && len(token.Links) > 0 {
				found.add(path+".links", "would not limit an operator")
			}
		default:
			found.add(path+".role", "must be operator, subscriber or gateway")
		}
	}
	s.validateOwners(owned, found)
}

func (t Token) validateGrant(path string, found *problems) {
	for i, id := range t.IDs {
		if id == "" || strings.Contains(strings.TrimSuffix(id, "*"), "*") {
			found.add(fmt.Sprintf("%s.ids[%d]", path, i), "must be an id, or a prefix that ends in *")
		}
	}
	found.addFilters(path+".topics", t.Topics)
	found.addFilters(path+".floor_topics", t.FloorTopics)
	if t.WeightBudget != nil && *t.WeightBudget <= 0 {
		found.add(path+".weight_budget", "must be above 0")
	}
	if t.FloorBudget < 0 {
		found.add(path+".floor_budget", "cannot be negative")
	}
}

type ownedIDs struct {
	pattern string
	token   int
}

// validateOwners keeps one token from replacing another's intents. In sorted
// order, whatever a pattern matches comes straight after it.
func (s Settings) validateOwners(owned []ownedIDs, found *problems) {
	stem := func(o ownedIDs) string { return strings.TrimSuffix(o.pattern, "*") }
	slices.SortStableFunc(owned, func(a, b ownedIDs) int {
		return cmp.Or(strings.Compare(stem(a), stem(b)), len(b.pattern)-len(a.pattern))
	})
	var widest ownedIDs
	for i, next := range owned {
		if i == 0 || !matchID(widest.pattern, stem(next)) {
			widest = next
		} else if widest.token != next.token {
			found.add(fmt.Sprintf("access.tokens[%d].ids", next.token), "%q overlaps %q of the token %q; an id has one owner",
				next.pattern, widest.pattern, s.Tokens[widest.token].Name)
		}
	}
}

func matchID(pattern, id string) bool {
	if prefix, wild := strings.CutSuffix(pattern, "*"); wild {
		return strings.HasPrefix(id, prefix)
	}
	return pattern == id
}

// withDefaults fills in what was left out. A list that is given but empty permits nothing.
func (t Token) withDefaults() Token {
	if t.IDs == nil {
		t.IDs = []string{t.Name}
	}
	if t.Topics == nil {
		t.Topics = []string{"#"}
	}
	t.WeightBudget = cmp.Or(t.WeightBudget, new(float64(defaultWeightBudget)))
	return t
}

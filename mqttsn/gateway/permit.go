package gateway

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/route"
)

// Permission says which topics some clients may use. It is for the clients that
// match both Subnets and Identities, where a list that is left out matches all.
type Permission struct {
	Subnets []netip.Prefix `json:"subnets,omitempty"`
	// Identities are those of DTLS: a key's identity, or a certificate's common name.
	Identities []string `json:"identities,omitempty"`
	// Read and Write are the filters within which the clients are sent events and
	// may publish. Nil permits every topic, and an empty list none.
	Read  []string `json:"read,omitzero"`
	Write []string `json:"write,omitzero"`
}

// rights are the topics of a Permission. The zero value permits everything.
type rights struct{ read, write topic.Set }

var errOtherRights = errors.New("the client id belongs to a client with other permissions")

func validatePermissions(permissions []Permission, hasDTLS bool) error {
	var problems []error
	for i, p := range permissions {
		if len(p.Identities) > 0 && !hasDTLS {
			problems = append(problems, fmt.Errorf("permissions[%d].identities: only clients of DTLS have one", i))
		}
		if p.Subnets != nil && len(p.Subnets) == 0 || p.Identities != nil && len(p.Identities) == 0 {
			problems = append(problems, fmt.Errorf("permissions[%d]: an empty list of subnets or identities matches nobody; leave it out to match all", i))
		}
		for key, filters := range map[string][]string{"read": p.Read, "write": p.Write} {
			for j, filter := range filters {
				if err := topic.CheckFilter(filter); err != nil {
					problems = append(problems, fmt.Errorf("permissions[%d].%s[%d]: %w", i, key, j, err))
				}
			}
		}
	}
	return errors.Join(problems...)
}

// Permit replaces [Config.Permissions], for the present sessions too. The caller must not change them afterwards.
func (g *Gateway) Permit(permissions []Permission) error {
	err := validatePermissions(permissions, g.tunnels != nil)
	if err == nil {
		g.hub.Do(func() { g.core.permit(permissions) })
	}
	return err
}

func (c *core) permit(permissions []Permission) {
	c.config.Permissions = permissions
	for _, s := range c.byID {
		if s.principal.address.IsValid() {
			s.become(s.principal)
		}
	}
}

// principal is what a client's permission goes by.
type principal struct {
	address netip.Addr
	name    string
}

func (p path) principal() principal {
	who := principal{address: p.remote.Addr().WithZone("")}
	if p.tunnel != nil {
		who.name = p.tunnel.name
	}
	return who
}

func (c *core) rightsOf(who principal) rights {
	for _, p := range c.config.Permissions {
		inside := len(p.Subnets) == 0 || slices.ContainsFunc(p.Subnets, func(subnet netip.Prefix) bool { return subnet.Contains(who.address) })
		if inside && (len(p.Identities) == 0 || who.name != "" && slices.Contains(p.Identities, who.name)) {
			return rights{p.Read, p.Write}
		}
	}
	if len(c.config.Permissions) > 0 {
		return rights{topic.Set{}, topic.Set{}}
	}
	return rights{}
}

// become gives the session the rights of the client that has it.
func (s *session) become(who principal) {
	s.principal = who
	s.client.Restrict(s.rights().read)
}

func (s *session) rights() rights { return s.core.rightsOf(s.principal) }

// opensTo reports whether a client may take the session up. With no password to ask for, it must have the same rights.
func (s *session) opensTo(from path) bool {
	if !s.principal.address.IsValid() {
		return true
	}
	held, asked := s.rights(), s.core.rightsOf(from.principal())
	return held.read.Equal(asked.read) && held.write.Equal(asked.write)
}

// mayWrite counts and logs a refusal.
func (c *core) mayWrite(who principal, from netip.AddrPort, id, name, what string) bool {
	permitted := c.rightsOf(who).write.Covers(name)
	if !permitted {
		c.decline(from, id, route.NotAuthorized, what+" outside the client's permission", "topic", short(name))
	}
	return permitted
}

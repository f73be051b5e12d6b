package mqtt

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/url"
	"slices"

	"github.com/priodex/priodex/internal/base/hostport"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/mqtt/packet"
)

// Access says who may connect, and what each may do. Nobody changes it once a server has it.
type Access struct {
	// Users are by name. With none, anybody may connect.
	Users map[string]User
	// WeightBudget, if set, is that of each session while there are no users.
	WeightBudget float64
	// Origins are the web sites whose pages may connect while there are no users, beside this host's.
	Origins []string
}

// User is an account.
type User struct {
	Password string
	// Read and Write are the topics that it is sent and may publish to.
	Read, Write topic.Set
	// WeightBudget, if set, bounds the sum of the weights that its subscriptions state.
	WeightBudget float64
}

type passwordDigest = [sha256.Size]byte

// admits compares digests, which takes the same time whatever the passwords' lengths.
func (a *Access) admits(name string, password passwordDigest) bool {
	user, known := a.Users[name]
	want := sha256.Sum256([]byte(user.Password))
	return len(a.Users) == 0 || subtle.ConstantTimeCompare(want[:], password[:]) == 1 && known
}

// admitsPage keeps any site that a browser visits from using the browser's place in the network.
func (a *Access) admitsPage(origin string) bool {
	page, err := url.Parse(origin)
	return origin == "" || len(a.Users) > 0 || slices.Contains(a.Origins, origin) ||
		err == nil && page.Host != "" && hostport.IsLoopback(page.Hostname())
}

// mayWrite keeps clients out of $SYS, but for the topic on which a Mosquitto bridge says whether it is connected.
func mayWrite(writable topic.Set, id, name string) bool {
	if topic.IsSystem(name) {
		return name == "$SYS/broker/connection/"+id+"/state"
	}
	return writable.Covers(name)
}

// SetAccess replaces Config.Access. Clients that it no longer admits are disconnected, and the others get their new rights.
func (s *Server) SetAccess(access Access) {
	s.hub.Lock()
	defer s.hub.Unlock()
	s.access = access
	for c := range s.conns {
		switch {
		case c.session == nil || c.inProcess:
		case !access.admits(c.username, c.password):
			c.close(packet.Errorf(packet.NotAuthorized, "the user or its password has changed"))
		default:
			c.session.setUser(c.user())
			c.writable, c.checkedTopic = access.Users[c.username].Write, ""
		}
	}
	for _, away := range s.sessions {
		if user, known := access.Users[away.user]; known && away.conn == nil {
			away.client.Restrict(user.Read)
		}
	}
}

// user is the name that the client has proved, or empty.
func (c *conn) user() string {
	if len(c.access.Users) == 0 || c.inProcess {
		return ""
	}
	return c.username
}

// setUser gives the session to a user, with that user's rights.
func (s *session) setUser(name string) {
	if claim := s.claim; s.user != name {
		s.addClaim(-claim)
		s.user = name
		s.addClaim(claim)
		s.save()
	}
	s.client.Restrict(s.access.Users[name].Read)
}

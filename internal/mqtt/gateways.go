package mqtt

import (
	"regexp"
	"slices"
	"strings"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt/packet"
)

// A gateway of the first release speaks only 3.1.1, so it cannot say what it is. It has a client
// id of this form, or else a kept session with this keep-alive beside a second connection for publishing.
var firstReleaseID = regexp.MustCompile(`^priodex[A-Z2-7]{10}$`)

const (
	firstReleaseKeepAlive = 60
	firstReleaseSuffix    = "-pub"
)

// recognizeGateway keeps a standalone gateway's events from being scheduled twice.
func (c *conn) recognizeGateway(p *packet.Connect) {
	c.mayBeGateway = p.Version < packet.V5 && !p.CleanStart && p.KeepAlive == firstReleaseKeepAlive
	c.session.client.SetRelay(slices.Contains(p.Properties.User, message.FromGateway) || firstReleaseID.MatchString(p.ClientID))

	id := strings.TrimSuffix(p.ClientID, firstReleaseSuffix)
	events, publishes := c.sessions[id], c.sessions[id+firstReleaseSuffix]
	if events != nil && events.conn != nil && events.conn.mayBeGateway &&
		publishes != nil && publishes.conn != nil && publishes.conn.address.Addr() == events.conn.address.Addr() {
		events.client.SetRelay(true)
	}
}

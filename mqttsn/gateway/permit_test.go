package gateway

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/mqttsn"
)

var permissions = []Permission{
	{Identities: []string{"captain"}},
	{Subnets: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}, Read: []string{"orders/#"}, Write: []string{"meter/+"}},
}

func TestPermissionsBoundWhatAClientReadsAndWrites(t *testing.T) {
	w := newWorld(t, Config{Permissions: permissions, Predefined: map[uint16]string{1: "meter/1", 2: "orders/1"}})
	d := w.client(1, 0, "#").oblige()
	assert.Equal(t, mqttsn.NotSupported, d.ask(packet{Type: mqttsn.Subscribe, MessageID: 9, Topic: "secret"}, mqttsn.SubAck).Code)
	w.emit("secret", 0, "1")
	w.emit("orders/1", 0, "2")
	assert.Len(t, d.events(), 1)

	for id, want := range map[uint16]mqttsn.ReturnCode{1: mqttsn.Accepted, 2: mqttsn.NotSupported} {
		publish := packet{Type: mqttsn.Publish, Flags: flags{QoS: 1, TopicKind: mqttsn.Predefined}, TopicID: id, MessageID: id}
		assert.Equal(t, want, d.ask(publish, mqttsn.PubAck).Code)
		publish.QoS, publish.MessageID = -1, 0
		w.device(2).send(publish)
	}
	d.ask(packet{Type: mqttsn.WillTopicUpd, Topic: "orders/will"}, mqttsn.WillTopicResp)
	w.permit([]Permission{{Read: []string{"secret"}, Write: []string{}}})
	w.emit("secret", 0, "3")
	w.emit("orders/1", 0, "4")
	assert.Len(t, d.events(), 1)
	w.advance(time.Hour)
	require.Len(t, w.published, 2)
	assert.Equal(t, []string{"meter/1", "meter/1"}, []string{w.published[0].Topic, w.published[1].Topic})
}

func TestASessionDoesNotPassToAClientWithOtherRights(t *testing.T) {
	w := newWorld(t, Config{Permissions: permissions})
	w.client(1, 0, "orders/#").sleep(100)
	stranger := w.deviceAt(address{remote: netip.MustParseAddrPort("198.51.100.1:1")})
	assert.Equal(t, mqttsn.NotSupported, stranger.ask(packet{Type: mqttsn.Connect, ClientID: "client1"}, mqttsn.ConnAck).Code)
	stranger.ask(packet{Type: mqttsn.PingReq, ClientID: "client1"}, mqttsn.Disconnect)
	w.device(2).connect("client1", false)

	elsewhere := stranger.path.principal().address
	assert.Equal(t, rights{}, w.rightsOf(principal{elsewhere, "captain"}))
	assert.Equal(t, rights{topic.Set{}, topic.Set{}}, w.rightsOf(principal{elsewhere, "cook"}))
}

package broker

import (
	"errors"
	"log/slog"
	"sync/atomic"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
	"golang.org/x/time/rate"
)

// tableLimits is the hook that bounds the sessions and subscriptions of clients on the network.
type tableLimits struct {
	mqtt.HookBase
	server   *mqtt.Server
	log      *slog.Logger
	refusals *rate.Sometimes
}

func (*tableLimits) ID() string { return "table limits" }

func (*tableLimits) Provides(event byte) bool {
	return event == mqtt.OnConnect || event == mqtt.OnSubscribe || event == mqtt.OnClientExpired
}

func (l *tableLimits) OnConnect(client *mqtt.Client, _ packets.Packet) error {
	if _, known := l.server.Clients.Get(client.ID); known || client.Net.Listener == localListener || l.server.Clients.Len() < maxSessions {
		return nil
	}
	l.refusals.Do(func() {
		l.log.Warn("refused an MQTT client: too many sessions", "client", client.Net.Remote, "limit", maxSessions)
	})
	return errors.Join(packets.ErrServerUnavailable, l.server.SendConnack(client, packets.ErrServerUnavailable, false, nil))
}

func (l *tableLimits) OnSubscribe(client *mqtt.Client, packet packets.Packet) packets.Packet {
	room := maxSubscriptions - atomic.LoadInt64(&l.server.Info.Subscriptions)
	for i, wanted := range packet.Filters {
		if _, has := client.State.Subscriptions.Get(wanted.Filter); has || client.Net.Listener == localListener {
			continue
		}
		if room--; room < 0 {
			packet.Filters[i].Filter = "" // which mochi refuses
			l.refusals.Do(func() {
				l.log.Warn("refused an MQTT subscription: there are too many", "client", client.Net.Remote, "limit", maxSubscriptions)
			})
		}
	}
	return packet
}

// OnClientExpired frees the subscriptions, which mochi would keep for ever.
func (l *tableLimits) OnClientExpired(client *mqtt.Client) {
	client.ClearInflights()
	l.server.UnsubscribeClient(client)
}

package broker

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
	"github.com/mochi-mqtt/server/v2/system"
	"golang.org/x/time/rate"
)

const (
	// highWater is the backlog at which publishers wait. The rest of the queue
	// takes those who passed the check at the same moment.
	highWater = maxBacklog / 4
	// pause is far shorter than the time in which a full backlog drains.
	pause = 200 * time.Microsecond
)

// flowControl is the hook that makes publishers wait for subscribers in this
// process. Mochi alone would discard what does not fit a subscriber's queue,
// even QoS 1 and 2 events that it has acknowledged.
type flowControl struct {
	mqtt.HookBase
	log        *slog.Logger
	drops      *rate.Sometimes
	local      sync.Map // *mqtt.Client to *backlog
	stopping   atomic.Bool
	overflowed atomic.Int64 // as last logged
}

type backlog struct {
	events atomic.Int64
	// subscribing is set while the client's own goroutine queues retained
	// messages, and so cannot read acknowledgements.
	subscribing atomic.Bool
}

func (*flowControl) ID() string { return "flow control" }

func (*flowControl) Provides(event byte) bool {
	switch event {
	case mqtt.OnSessionEstablished, mqtt.OnDisconnect, mqtt.OnACLCheck, mqtt.OnPacketSent,
		mqtt.OnSubscribe, mqtt.OnSubscribed, mqtt.OnPacketProcessed, mqtt.OnPublishDropped, mqtt.OnSysInfoTick:
		return true
	}
	return false
}

func (f *flowControl) backlogOf(client *mqtt.Client) *backlog {
	if client.Net.Listener != localListener {
		return nil
	}
	found, _ := f.local.Load(client)
	b, _ := found.(*backlog)
	return b
}

func (f *flowControl) OnSessionEstablished(client *mqtt.Client, _ packets.Packet) {
	if client.Net.Listener == localListener {
		f.local.Store(client, &backlog{})
	}
}

func (f *flowControl) OnDisconnect(client *mqtt.Client, _ error, _ bool) { f.local.Delete(client) }

// OnACLCheck is the one hook that runs just before an event is queued for a
// client, and it runs on the publisher's goroutine.
func (f *flowControl) OnACLCheck(client *mqtt.Client, _ string, write bool) bool {
	if write {
		return true
	}
	if b := f.backlogOf(client); b != nil {
		for b.full(client) && !client.Closed() && !f.stopping.Load() {
			time.Sleep(pause)
		}
		b.events.Add(1)
	}
	return true
}

func (b *backlog) full(client *mqtt.Client) bool {
	return b.events.Load() >= highWater || !b.subscribing.Load() && client.State.Inflight.Len() >= highWater
}

func (f *flowControl) OnSubscribe(client *mqtt.Client, packet packets.Packet) packets.Packet {
	if b := f.backlogOf(client); b != nil {
		b.subscribing.Store(true)
	}
	return packet
}

// OnSubscribed takes back the check of each filter, which queued no event.
func (f *flowControl) OnSubscribed(client *mqtt.Client, _ packets.Packet, codes []byte) {
	if b := f.backlogOf(client); b != nil {
		for _, code := range codes {
			if code <= packets.CodeGrantedQos2.Code {
				b.events.Add(-1)
			}
		}
	}
}

func (f *flowControl) OnPacketProcessed(client *mqtt.Client, packet packets.Packet, _ error) {
	if packet.FixedHeader.Type == packets.Subscribe {
		if b := f.backlogOf(client); b != nil {
			b.subscribing.Store(false)
		}
	}
}

func (f *flowControl) OnPacketSent(client *mqtt.Client, packet packets.Packet, _ []byte) {
	if b := f.backlogOf(client); b != nil && packet.FixedHeader.Type == packets.Publish {
		b.events.Add(-1)
	}
}

func (f *flowControl) OnPublishDropped(client *mqtt.Client, _ packets.Packet) {
	if b := f.backlogOf(client); b != nil {
		b.events.Add(-1)
	}
	f.drops.Do(func() {
		f.log.Warn("an MQTT subscriber is too slow, and is losing events", "client", client.Net.Remote, "backlog", maxBacklog)
	})
}

// OnSysInfoTick reports the one kind of loss for which there is no hook.
func (f *flowControl) OnSysInfoTick(info *system.Info) {
	if info.InflightDropped > f.overflowed.Load() {
		f.drops.Do(func() {
			f.log.Warn("MQTT subscribers that do not acknowledge are losing QoS 1 and 2 events",
				"lost", info.InflightDropped-f.overflowed.Swap(info.InflightDropped), "limit", maxUnacknowledged)
		})
	}
}

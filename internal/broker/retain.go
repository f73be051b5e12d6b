package broker

import (
	"log/slog"
	"sync"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
	"golang.org/x/time/rate"
)

// retainLimit is the hook that bounds the retained messages. One that does not
// fit is still delivered.
type retainLimit struct {
	mqtt.HookBase
	log      *slog.Logger
	refusals *rate.Sometimes

	mu    sync.Mutex
	sizes map[string]int
	bytes int
}

func (*retainLimit) ID() string { return "retain limit" }

func (*retainLimit) Provides(event byte) bool {
	return event == mqtt.OnPublish || event == mqtt.OnWill || event == mqtt.OnRetainedExpired
}

func (r *retainLimit) OnPublish(_ *mqtt.Client, packet packets.Packet) (packets.Packet, error) {
	packet.FixedHeader.Retain = packet.FixedHeader.Retain && r.fits(packet.TopicName, len(packet.Payload))
	return packet, nil
}

func (r *retainLimit) OnWill(_ *mqtt.Client, will mqtt.Will) (mqtt.Will, error) {
	will.Retain = will.Retain && r.fits(will.TopicName, len(will.Payload))
	return will, nil
}

func (r *retainLimit) OnRetainedExpired(topic string) { r.fits(topic, 0) }

// fits books the room for a topic's new payload. An empty one frees it.
func (r *retainLimit) fits(topic string, payload int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	old, known := r.sizes[topic]
	if payload == 0 {
		r.bytes -= old
		delete(r.sizes, topic)
		return true
	}
	size := len(topic) + payload
	if !known && len(r.sizes) >= maxRetained || r.bytes-old+size > maxRetainedBytes {
		r.refusals.Do(func() {
			r.log.Warn("delivered a message without retaining it: the store is full", "topic", topic, "topics", len(r.sizes), "bytes", r.bytes)
		})
		return false
	}
	r.sizes[topic], r.bytes = size, r.bytes-old+size
	return true
}

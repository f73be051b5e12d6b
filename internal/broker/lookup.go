package broker

import (
	"crypto/rand"
	"sync"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
	"github.com/mochi-mqtt/server/v2/system"
)

// markerLifetime is far longer than any walk.
const markerLifetime = time.Minute

// steadyLookup is the hook that keeps an event from slipping between two
// filters. Mochi walks its tree of filters without a lock, so when a client
// subscribes to one and then drops another, a walk under way can miss both.
type steadyLookup struct {
	mqtt.HookBase
	topics *mqtt.TopicsIndex
	// marker is a shared subscription to everything, held by nobody: mochi calls
	// OnSelectSubscribers only for events that match a shared one. A walk
	// meets it last, so one that missed a dropped filter cannot miss the marker.
	marker string

	mu           sync.RWMutex
	unsubscribed int64 // the last time, in the Unix seconds of Packet.Created
}

func newSteadyLookup(topics *mqtt.TopicsIndex) *steadyLookup {
	return &steadyLookup{topics: topics, marker: "$share/" + rand.Text() + "/#"}
}

func (*steadyLookup) ID() string { return "steady lookup" }

func (*steadyLookup) Provides(event byte) bool {
	return event == mqtt.OnUnsubscribe || event == mqtt.OnSelectSubscribers || event == mqtt.OnSysInfoTick
}

// OnUnsubscribe runs before the filters go. Taking the lock lets the repeated
// walks finish that began too early to see the client's newer filters.
func (l *steadyLookup) OnUnsubscribe(_ *mqtt.Client, packet packets.Packet) packets.Packet {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unsubscribed = time.Now().Unix()
	l.topics.Subscribe("", packets.Subscription{Filter: l.marker})
	return packet
}

// OnSelectSubscribers repeats a walk that an UNSUBSCRIBE may have crossed.
func (l *steadyLookup) OnSelectSubscribers(found *mqtt.Subscribers, event packets.Packet) *mqtt.Subscribers {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if event.Created <= l.unsubscribed {
		found = l.topics.Subscribers(event.TopicName)
	}
	delete(found.Shared, l.marker)
	return found
}

// OnSysInfoTick removes a marker that has done its work, as it doubles the cost of a walk.
func (l *steadyLookup) OnSysInfoTick(*system.Info) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(time.Unix(l.unsubscribed, 0)) > markerLifetime {
		l.topics.Unsubscribe(l.marker, "")
	}
}

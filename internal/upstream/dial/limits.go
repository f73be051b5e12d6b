package dial

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/base/topic"
	"github.com/priodex/priodex/internal/mqtt/packet"
)

// The values of Limits.Version.
const (
	Version311 = "3.1.1"
	Version5   = "5"
)

// Limits are what a broker allows. A zero field sets no limit, or takes the preset's.
type Limits struct {
	// Preset names a broker whose limits are known. The host name implies it for AWS and Azure.
	Preset string `json:"preset,omitempty"`
	// Version, if set, is the only version of MQTT that is tried.
	Version string `json:"version,omitempty"`
	// Connections is how many one identity may have at a time.
	Connections int   `json:"connections,omitempty"`
	MaxQoS      *byte `json:"max_qos,omitempty"`
	NoRetain    bool  `json:"no_retain,omitempty"`
	NoWildcards bool  `json:"no_wildcards,omitempty"`
	// NoSubscriptionIDs is implied by MQTT 3.1.1.
	NoSubscriptionIDs bool `json:"no_subscription_ids,omitempty"`
	// Packet, Payload and Topic are sizes in bytes.
	Packet  int `json:"packet,omitempty"`
	Payload int `json:"payload,omitempty"`
	Topic   int `json:"topic,omitempty"`
	// Levels bounds the levels of a topic or filter.
	Levels int `json:"levels,omitempty"`
	// ForbiddenCharacters may not be in a topic or filter.
	ForbiddenCharacters string `json:"forbidden_characters,omitempty"`
	// DollarTopics, if set, is how every topic or filter that starts with $ must start.
	DollarTopics string `json:"dollar_topics,omitempty"`
	// InFlight bounds the QoS 1 and 2 publishes that await their acknowledgement.
	InFlight int `json:"in_flight,omitempty"`
	// PublishRate, and RequestRate for SUBSCRIBE and UNSUBSCRIBE, are in packets a second.
	PublishRate int `json:"publish_rate,omitempty"`
	RequestRate int `json:"request_rate,omitempty"`
	// Filters bounds a connection's subscriptions, and FiltersPerRequest those in one packet.
	Filters           int `json:"filters,omitempty"`
	FiltersPerRequest int `json:"filters_per_request,omitempty"`
}

// presets follow the vendors' pages of quotas. Where a quota has been raised over
// the years, or can be on request, they have the lowest.
var presets = map[string]Limits{
	"none": {},
	"aws-iot": {
		MaxQoS: new(byte(1)), NoSubscriptionIDs: true, Payload: 128 << 10, Topic: 256, Levels: 8, DollarTopics: "$aws/",
		InFlight: 100, PublishRate: 100, Filters: 50, FiltersPerRequest: 8,
	},
	"azure-event-grid": {
		Connections: 1, MaxQoS: new(byte(1)), Packet: 512 << 10, Topic: 256, Levels: 8,
		InFlight: 100, PublishRate: 100, RequestRate: 5, Filters: 50, FiltersPerRequest: 10,
	},
	// NATS before 2.10, with its default max_payload. It reads "*" and ">" as its own wildcards.
	"nats": {Version: Version311, MaxQoS: new(byte(1)), Packet: 1 << 20, ForbiddenCharacters: " .*>"},
}

// mosquittoLevels is a bound that Mosquitto does not announce, and enforces by hanging up.
const mosquittoLevels = 200

func presetFor(host string) string {
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	switch {
	case strings.Contains(host, ".iot.") && (strings.HasSuffix(host, ".amazonaws.com") || strings.HasSuffix(host, ".amazonaws.com.cn")):
		return "aws-iot"
	case strings.HasSuffix(host, ".eventgrid.azure.net"):
		return "azure-event-grid"
	}
	return ""
}

// counts gives the numeric limits by their keys.
func (l *Limits) counts() map[string]*int {
	return map[string]*int{
		"connections": &l.Connections, "packet": &l.Packet, "payload": &l.Payload, "topic": &l.Topic, "levels": &l.Levels,
		"in_flight": &l.InFlight, "publish_rate": &l.PublishRate, "request_rate": &l.RequestRate,
		"filters": &l.Filters, "filters_per_request": &l.FiltersPerRequest,
	}
}

// Validate reports every mistake, each as "key: problem".
func (l Limits) Validate() error {
	var problems []error
	if _, known := presets[l.Preset]; !known && l.Preset != "" {
		problems = append(problems, fmt.Errorf("preset: must be one of %s, not %.60q", strings.Join(slices.Sorted(maps.Keys(presets)), ", "), l.Preset))
	}
	if l.Version != "" && l.Version != Version311 && l.Version != Version5 {
		problems = append(problems, fmt.Errorf("version: must be %s or %s, not %.60q", Version311, Version5, l.Version))
	}
	if l.QoS() > 2 {
		problems = append(problems, fmt.Errorf("max_qos: must be 0, 1 or 2, not %d", l.QoS()))
	}
	counts := l.counts()
	for _, key := range slices.Sorted(maps.Keys(counts)) {
		if *counts[key] < 0 {
			problems = append(problems, fmt.Errorf("%s: cannot be negative", key))
		}
	}
	return errors.Join(problems...)
}

func (l Limits) withPreset() Limits {
	p := presets[l.Preset]
	own := l.counts()
	for key, count := range p.counts() {
		*own[key] = cmp.Or(*own[key], *count)
	}
	l.Version, l.MaxQoS, l.Levels = cmp.Or(l.Version, p.Version), cmp.Or(l.MaxQoS, p.MaxQoS), cmp.Or(l.Levels, mosquittoLevels)
	l.ForbiddenCharacters, l.DollarTopics = cmp.Or(l.ForbiddenCharacters, p.ForbiddenCharacters), cmp.Or(l.DollarTopics, p.DollarTopics)
	l.NoSubscriptionIDs = l.NoSubscriptionIDs || p.NoSubscriptionIDs
	return l
}

func (l Limits) withAnnounced(version packet.Version, p *packet.Properties) Limits {
	if p.MaximumQoS != nil && *p.MaximumQoS < l.QoS() {
		l.MaxQoS = p.MaximumQoS
	}
	l.NoRetain, l.NoWildcards = l.NoRetain || p.NoRetain, l.NoWildcards || p.NoWildcards
	l.NoSubscriptionIDs = l.NoSubscriptionIDs || p.NoSubscriptionIDs || version < packet.V5
	l.Packet, l.InFlight = Tighter(l.Packet, int(min(p.MaximumPacketSize, packet.MaxSize))), Tighter(l.InFlight, int(p.ReceiveMaximum))
	return l
}

// Tighter returns the lower of two limits, of which zero means none.
func Tighter(a, b int) int { return min(cmp.Or(a, b), cmp.Or(b, a)) }

// QoS returns the highest that the broker takes.
func (l Limits) QoS() byte {
	if l.MaxQoS == nil {
		return 2
	}
	return *l.MaxQoS
}

// CheckPublish says why the broker would not take a message's topic or size, as a
// [*packet.Error]. Its QoS and retain flag are the caller's to lower or refuse.
func (l Limits) CheckPublish(m message.Message, v packet.Version) error {
	if err := l.checkTopic(m.Topic, packet.TopicNameInvalid); err != nil {
		return err
	}
	if l.Payload > 0 && len(m.Payload) > l.Payload {
		return packet.Errorf(packet.PacketTooLarge, "the broker takes payloads of at most %d bytes", l.Payload)
	}
	if l.Packet > 0 && (&packet.Publish{Message: m}).Size(v) > l.Packet {
		return packet.Errorf(packet.PacketTooLarge, "the broker takes packets of at most %d bytes", l.Packet)
	}
	return nil
}

// RequestOverhead bounds the bytes of a SUBSCRIBE beside those of its one filter.
const RequestOverhead = 16

// CheckFilter says why the broker would not take a filter, as a [*packet.Error].
func (l Limits) CheckFilter(filter string) error {
	if l.NoWildcards && topic.HasWildcard(filter) {
		return packet.Errorf(packet.WildcardsNotSupported, "the broker takes no wildcards")
	}
	if l.Packet > 0 && len(filter)+RequestOverhead > l.Packet {
		return packet.Errorf(packet.TopicFilterInvalid, "the broker takes packets of at most %d bytes", l.Packet)
	}
	return l.checkTopic(filter, packet.TopicFilterInvalid)
}

func (l Limits) checkTopic(name string, reason packet.Reason) error {
	switch {
	case l.Topic > 0 && len(name) > l.Topic:
		return packet.Errorf(reason, "the broker takes topics of at most %d bytes", l.Topic)
	case l.Levels > 0 && strings.Count(name, "/") >= l.Levels:
		return packet.Errorf(reason, "the broker takes topics of at most %d levels", l.Levels)
	case strings.ContainsAny(name, l.ForbiddenCharacters):
		return packet.Errorf(reason, "the broker takes no topic with any of %q", l.ForbiddenCharacters)
	case strings.HasPrefix(name, "$") && !strings.HasPrefix(name, l.DollarTopics):
		return packet.Errorf(reason, "the broker reserves topics that start with $, other than %s", l.DollarTopics)
	}
	return nil
}

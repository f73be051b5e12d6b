package config

import (
	"time"

	"github.com/priodex/priodex/internal/mqtt"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/plan"
)

// MQTT is the file's form of [mqtt.Limits].
type MQTT struct {
	Sessions      int           `json:"sessions,omitempty"`
	PacketBytes   int           `json:"packet_bytes,omitempty"`
	QueueBytes    int           `json:"queue_bytes,omitempty"`
	SessionExpiry plan.Duration `json:"session_expiry,omitempty"`
}

// leastPacketBytes leaves room for a CONNECT.
const leastPacketBytes = 128

// MQTTConfig returns the MQTT listener's settings. Its address is empty if there is to be none.
func (f *File) MQTTConfig() (c mqtt.Config, err error) {
	_, c.Address = f.mqttListener()
	c.Access, c.Limits = f.MQTTAccess(), mqtt.Limits{
		Sessions: f.MQTT.Sessions, PacketBytes: f.MQTT.PacketBytes, QueueBytes: f.MQTT.QueueBytes, SessionExpiry: time.Duration(f.MQTT.SessionExpiry),
	}
	if c.Address != "" {
		c.TLS, err = f.Access.TLS.Server()
	}
	return c, err
}

// mqttListener gives an outside broker a key of its own, since files have long had listen.mqtt beside broker.url, to no effect.
func (f *File) mqttListener() (key, address string) {
	if f.Broker.URL == "" {
		return "listen.mqtt", f.Listen.MQTT
	}
	return "listen.mqtt_gateway", f.Listen.MQTTGateway
}

// MQTTAccess returns the part of MQTTConfig that a reload may change.
func (f *File) MQTTAccess() mqtt.Access {
	a := mqtt.Access{Users: map[string]mqtt.User{}, Origins: f.Access.Origins, WeightBudget: f.Access.AnonymousWeightBudget()}
	for _, user := range f.Access.BrokerUsers {
		a.Users[user.Name] = mqtt.User{Password: user.Password.Reveal(), Read: user.Read, Write: user.Write, WeightBudget: user.Budget()}
	}
	return a
}

func (f *File) checkMQTT(found *problems) {
	if f.Broker.URL == "" && f.Listen.MQTTGateway != "" {
		found.add("listen.mqtt_gateway", "serves MQTT clients in front of an outside broker, and needs broker.url; the embedded one listens on listen.mqtt")
	}
	if size := f.MQTT.PacketBytes; size != 0 && (size < leastPacketBytes || size > packet.MaxSize) {
		found.add("mqtt.packet_bytes", "must be from %d to %d", leastPacketBytes, packet.MaxSize)
	}
	if f.MQTT.Sessions < 0 {
		found.add("mqtt.sessions", "cannot be negative")
	}
	if f.MQTT.QueueBytes < 0 {
		found.add("mqtt.queue_bytes", "cannot be negative")
	}
	if expiry := time.Duration(f.MQTT.SessionExpiry); expiry != 0 && expiry < time.Second {
		found.add("mqtt.session_expiry", "must be at least 1s")
	}
}

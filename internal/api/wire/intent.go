// Package wire holds the JSON documents that the coordinator exchanges with
// subscribers, gateways and the dashboard.
package wire

import (
	"crypto/sha256"
	"fmt"
	"net/netip"

	"github.com/priodex/priodex/plan"
)

// Intent is the body of POST /v1/intents.
type Intent struct {
	Subscriber string `json:"subscriber"`
	// Address defaults to the caller's.
	Address netip.Addr `json:"address,omitzero"`
	// Link defaults to the one whose subnets hold Address.
	Link  string   `json:"link,omitempty"`
	Ports []uint16 `json:"ports,omitempty"`
	// TTL is how long the intent lasts unless it is renewed. With 0 it stays.
	TTL           plan.Duration       `json:"ttl,omitempty"`
	Subscriptions []plan.Subscription `json:"subscriptions"`
}

// Assignment tells a subscriber which connections to open and what to expect.
type Assignment struct {
	Subscriber string `json:"subscriber"`
	// Gateway is the host:port of the MQTT-SN gateway.
	Gateway       string         `json:"gateway"`
	Flows         []Flow         `json:"flows"`
	Subscriptions []plan.Outcome `json:"subscriptions"`
	// Enforcement is Enforced or Pending, and Detail says what is awaited.
	Enforcement string `json:"enforcement"`
	Detail      string `json:"detail,omitempty"`
	// ReportEvery, when set, asks for a Report at that interval.
	ReportEvery plan.Duration `json:"report_every,omitempty"`
}

// The values of Assignment.Enforcement.
const (
	Enforced = "enforced"
	Pending  = "pending"
)

// Flow is one MQTT-SN connection: its source port and its topic filters.
type Flow struct {
	Port   uint16   `json:"port"`
	Topics []string `json:"topics"`
}

// ClientIDPrefix starts the client id of each of a subscriber's flows, which ends with the flow's number.
func ClientIDPrefix(subscriber string) string {
	digest := sha256.Sum256([]byte(subscriber))
	return fmt.Sprintf("pdx%xf", digest[:8])
}

// Report is what a subscriber received since its previous report.
type Report struct {
	Interval      plan.Duration `json:"interval"`
	Subscriptions []Reception   `json:"subscriptions"`
}

// Reception counts one subscription's events as the link delivered them:
// recovered events are not counted as received.
type Reception struct {
	Topic    string `json:"topic"`
	Received uint64 `json:"received"`
	// Bytes is the payload of the received events.
	Bytes uint64 `json:"bytes"`
	// Lost counts the gaps that an active subscriber found. Others leave it out.
	Lost *uint64 `json:"lost,omitempty"`
}

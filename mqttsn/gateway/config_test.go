package gateway

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestBadConfigIsNamed(t *testing.T) {
	for key, config := range map[string]Config{
		"broker":             {Broker: BrokerConfig{URL: "gopher://127.0.0.1"}},
		"predefined":         {Predefined: map[uint16]string{0: "a"}},
		"predefined[3]":      {Predefined: map[uint16]string{3: "a/#"}},
		"retry":              {Retry: -1},
		"limits.clients":     {Limits: Limits{Clients: -1}},
		"limits.payload":     {Limits: Limits{Payload: maxPayload + 1}},
		"discovery.interval": {Discovery: &Discovery{Interval: time.Millisecond}},
		"discovery.group":    {Discovery: &Discovery{Group: netip.MustParseAddrPort("[::1]:1")}},
		"dtls":               {DTLS: &DTLS{}},
		`dtls.keys["a"]`:     {DTLS: &DTLS{Keys: map[string][]byte{"a": nil}}},
	} {
		_, err := Listen(config)
		assert.ErrorContains(t, err, key+": ")
	}
}

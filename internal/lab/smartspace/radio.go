package smartspace

import (
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"github.com/priodex/priodex/mqttsn"
)

// air is what all clients' radios share.
type air struct {
	mu     sync.Mutex
	random *rand.Rand
	loss   float64
	// checks holds the time of each check that got through to the gateway.
	checks []time.Time
}

func (a *air) setLoss(loss float64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.loss = loss
}

func (a *air) passes(isCheck bool) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	passes := a.random.Float64() >= a.loss
	if passes && isCheck {
		a.checks = append(a.checks, time.Now())
	}
	return passes
}

// radio is a real socket that loses datagrams both ways, which needs no root.
type radio struct {
	net.PacketConn
	air *air
}

func (r radio) ReadFrom(b []byte) (int, net.Addr, error) {
	for {
		if n, from, err := r.PacketConn.ReadFrom(b); err != nil || r.air.passes(false) {
			return n, from, err
		}
	}
}

func (r radio) WriteTo(b []byte, to net.Addr) (int, error) {
	// A client publishes nothing but checks.
	if packet, err := mqttsn.Decode(b); !r.air.passes(err == nil && packet.Type == mqttsn.Publish) {
		return len(b), nil
	}
	return r.PacketConn.WriteTo(b, to)
}

package broker

import (
	"crypto/sha256"
	"crypto/subtle"
	"log/slog"
	"sync"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
	"golang.org/x/time/rate"
)

type passwordDigest = [sha256.Size]byte

// gate is the hook that checks names and passwords.
type gate struct {
	mqtt.HookBase
	log      *slog.Logger
	refusals *rate.Sometimes

	mu       sync.Mutex
	users    map[string]passwordDigest
	admitted map[*mqtt.Client]passwordDigest
}

func (*gate) ID() string { return "gate" }

func (*gate) Provides(event byte) bool {
	return event == mqtt.OnConnectAuthenticate || event == mqtt.OnDisconnect
}

func (g *gate) setUsers(users map[string]string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.users = map[string]passwordDigest{}
	for name, password := range users {
		g.users[name] = sha256.Sum256([]byte(password))
	}
	if g.admitted == nil {
		g.admitted = map[*mqtt.Client]passwordDigest{}
	}
	for client, password := range g.admitted {
		if !g.admits(client, password) {
			go client.Stop(packets.ErrNotAuthorized) // closing TLS may wait for the peer
		}
	}
}

func (g *gate) admits(client *mqtt.Client, password passwordDigest) bool {
	want, known := g.users[string(client.Properties.Username)]
	return len(g.users) == 0 || subtle.ConstantTimeCompare(want[:], password[:]) == 1 && known
}

func (g *gate) OnConnectAuthenticate(client *mqtt.Client, connect packets.Packet) bool {
	if client.Net.Listener == localListener {
		return true
	}
	password := sha256.Sum256(connect.Connect.Password)
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.admits(client, password) {
		g.refusals.Do(func() { g.log.Warn("refused an MQTT client: wrong user or password", "client", client.Net.Remote) })
		return false
	}
	g.admitted[client] = password
	return true
}

func (g *gate) OnDisconnect(client *mqtt.Client, _ error, _ bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.admitted, client)
}

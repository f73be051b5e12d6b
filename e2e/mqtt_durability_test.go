//go:build linux

package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

// keptPublisher numbers its events, and keeps its side of a session as the protocol asks.
type keptPublisher struct {
	qos byte
	// open holds the packet to send next, for each event that is not complete.
	open         map[int]packet.Packet
	next         int
	acknowledged atomic.Int64
}

func (p *keptPublisher) run(w *mqtttest.Wire, more bool) {
	const window = 8
	for n := range p.next {
		if publish, ok := p.open[n].(*packet.Publish); ok {
			publish.Dup = true
		}
		if p.open[n] != nil && w.TrySend(p.open[n]) != nil {
			return
		}
	}
	for numbers := map[uint16]int{}; more || len(p.open) > 0; {
		for more && len(p.open) < window { // few ids, so that each is soon used again
			m := mqtttest.Event(fmt.Sprint("count/", p.qos), p.qos, fmt.Sprint(p.next))
			p.open[p.next] = &packet.Publish{Message: m, ID: uint16(1 + p.next%(2*window))}
			if p.next++; w.TrySend(p.open[p.next-1]) != nil {
				return
			}
		}
		for n := range p.open {
			numbers[uint16(1+n%(2*window))] = n
		}
		answer, err := w.TryNext()
		ack, ok := answer.(*packet.Ack)
		if err != nil || !ok {
			return
		}
		if n := numbers[ack.ID]; ack.Kind == packet.PUBREC {
			p.open[n] = &packet.Ack{Kind: packet.PUBREL, ID: ack.ID}
			_ = w.TrySend(p.open[n]) // the next read fails too
		} else {
			delete(p.open, n)
			p.acknowledged.Add(1)
		}
	}
}

// keptSubscriber counts how often each event is handed to it.
type keptSubscriber struct {
	unreleased map[uint16]bool
	counts     [3]map[int]int
}

func (s *keptSubscriber) run(w *mqtttest.Wire) {
	for {
		p, err := w.TryNext()
		if err != nil {
			return
		}
		if e, ok := p.(*packet.Publish); ok && e.Topic == "count/end" {
			return
		} else if ok && (e.QoS < 2 || !s.unreleased[e.ID]) {
			n, _ := strconv.Atoi(string(e.Payload))
			s.counts[e.QoS][n]++
			s.unreleased[e.ID] = e.QoS == 2
		} else if !ok {
			delete(s.unreleased, p.(*packet.Ack).ID)
		}
		_ = w.Answer(p) // the next read fails too
	}
}

func TestKillsLoseNoAcknowledgedEventAndRepeatNoneAtQoS2(t *testing.T) {
	kills := 20
	if testenv.Long() {
		kills = 200
	}
	d, random := newDeployment(t, "").start(), rand.New(rand.NewPCG(12, 12))
	publishers := []*keptPublisher{{qos: 1, open: map[int]packet.Packet{}}, {qos: 2, open: map[int]packet.Packet{}}}
	subscribers := make([]*keptSubscriber, 2)
	connect := func(role string, i int) *mqtttest.Wire {
		return mqtttest.DialWire(t, d.mqtt, mqtttest.Kept(fmt.Sprint(role, i)))
	}
	for i := range subscribers {
		subscribers[i] = &keptSubscriber{map[uint16]bool{}, [3]map[int]int{{}, {}, {}}}
		connect("subscriber", i).Subscribe("count/+", 2)
	}
	for round := 0; ; round++ {
		var publishing, receiving sync.WaitGroup
		last := round == kills
		for i, s := range subscribers {
			if i == 0 || last || random.IntN(4) == 0 { // the second is mostly away
				w := connect("subscriber", i)
				require.True(t, w.Connack.SessionPresent)
				receiving.Go(func() { s.run(w) })
			}
		}
		goal := publishers[1].acknowledged.Load() + random.Int64N(30)
		for i, p := range publishers {
			w := connect("publisher", i)
			publishing.Go(func() { p.run(w, !last) })
		}
		if last {
			publishing.Wait()
			connect("closer", 0).Publish(mqtttest.Event("count/end", 2, ""))
			receiving.Wait()
			break
		}
		testenv.Await(t, "acknowledgements", func() bool { return publishers[1].acknowledged.Load() >= goal })
		time.Sleep(time.Duration(random.IntN(3000)) * time.Microsecond) // so that the kill lands anywhere in a commit
		d.kill()
		publishing.Wait()
		receiving.Wait()
		d.start()
	}
	for _, p := range publishers {
		require.EqualValues(t, p.next, p.acknowledged.Load())
		for i, s := range subscribers {
			for n := range p.next {
				if count := s.counts[p.qos][n]; count == 0 || count > 1 && p.qos == 2 {
					t.Fatalf("subscriber %d got event %d of %d at QoS %d %d times", i, n, p.next, p.qos, count)
				}
			}
		}
		t.Logf("%d kills, %d events at QoS %d", kills, p.next, p.qos)
	}
}

func TestAFullDiskRefusesPublishesAndLosesNothing(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		d := newDeployment(t, "")
		require.NoError(t, os.Mkdir(d.data, 0o700))
		require.NoError(t, syscall.Mount("tmpfs", d.data, "tmpfs", 0, "size=2m"))
		t.Cleanup(func() { assert.NoError(t, syscall.Unmount(d.data, 0)) })
		ship := mqtttest.DialWire(t, d.start().mqtt, mqtttest.Kept("ship"))
		ship.Subscribe("log", 1)
		ship.Leave()
		entry := func(n int) message.Message { return mqtttest.Event("log", 1, fmt.Sprintf("%-10000d", n)) }
		publisher, accepted := mqtttest.DialWire(t, d.mqtt, packet.Connect{}), 0
		for publisher.Publish(entry(accepted)) == packet.Success {
			accepted++
		}
		require.Greater(t, accepted, 50)
		assert.Equal(t, packet.QuotaExceeded, publisher.Publish(entry(-1)))
		assert.Equal(t, http.StatusServiceUnavailable, d.ask("GET /readyz", "").status)
		testenv.Await(t, "the problem to be shown", func() bool { return strings.Contains(d.must("GET /v1/status", ""), "messages_not_kept") })

		d.kill()
		ship = mqtttest.DialWire(t, d.start().mqtt, mqtttest.Kept("ship"))
		for n, got := range ship.Receive(accepted) {
			require.Equal(t, entry(n).Payload, got.Payload)
		}
		publisher = mqtttest.DialWire(t, d.mqtt, packet.Connect{})
		testenv.Await(t, "the room that delivery has made", func() bool { return publisher.Publish(entry(0)) == packet.Success })
	})
}

// writeEveryKindOfMessage made testdata/format1/messages.db, which each later release must open as it is.
func writeEveryKindOfMessage(t *testing.T, address string) {
	connect := mqtttest.Kept("ship")
	connect.Properties.SessionExpiry = new(uint32(1 << 31))
	connect.Will = &packet.Will{Message: message.Message{Topic: "state/ship", Payload: []byte("lost"), Retained: true}}
	ship := mqtttest.DialWire(t, address, connect)
	ship.Subscribe("orders/#", 2, "weight", "5")
	ship.Send(&packet.Publish{Message: mqtttest.Event("unreleased", 2, ""), ID: 77})
	mqtttest.Next[*packet.Ack](ship)
	shore := mqtttest.DialWire(t, address, packet.Connect{})
	shore.Publish(mqtttest.Event("orders/arrived", 2, "1"))
	ship.Receive(1)
	mqtttest.Next[*packet.Ack](ship)
	shore.Publish(mqtttest.Event("orders/sent", 2, "2"))
	mqtttest.Next[*packet.Publish](ship)
	shore.Publish(message.Message{
		Topic: "state/Küche", Payload: []byte{0, 0xff}, QoS: 1, Retained: true, Properties: &message.Properties{ContentType: "application/cbor"},
	})
}

func checkEveryKindOfMessage(t *testing.T, address string) {
	ship := mqtttest.DialWire(t, address, mqtttest.Kept("ship"))
	assert.Equal(t, &packet.Ack{Kind: packet.PUBREL, ID: 1}, mqtttest.Next[*packet.Ack](ship))
	assert.Equal(t, &packet.Publish{Message: mqtttest.Event("orders/sent", 2, "2"), ID: 2, Dup: true}, mqtttest.Next[*packet.Publish](ship))
	ship.Send(&packet.Ack{Kind: packet.PUBREL, ID: 77})
	assert.Equal(t, &packet.Ack{Kind: packet.PUBCOMP, ID: 77}, mqtttest.Next[*packet.Ack](ship))
	shore := mqtttest.DialWire(t, address, packet.Connect{})
	shore.Subscribe("state/+", 0)
	state := shore.Receive(2)
	assert.Equal(t, []string{"state/Küche=\x00\xff", "state/ship=lost"}, mqtttest.Texts(state))
	assert.Equal(t, "application/cbor", state[0].Properties.ContentType)
	shore.Publish(mqtttest.Event("orders/new", 1, "3"))
	assert.Equal(t, []string{"orders/new=3"}, mqtttest.Texts(ship.Receive(1)))
}

func TestMessagesAreInBackups(t *testing.T) {
	coordinator, backup := testenv.Binary(t, "coordinator"), filepath.Join(t.TempDir(), "backup.jsonl")
	source := newDeployment(t, "").start()
	writeEveryKindOfMessage(t, source.mqtt)
	testenv.Run(t, coordinator, "backup", backup, "--coordinator", source.url)
	source.kill()
	saved, err := os.ReadFile(backup)
	require.NoError(t, err)
	assert.Equal(t, string(saved), testenv.Run(t, coordinator, "backup", "-", "--data", source.data))

	moved := newDeployment(t, "")
	testenv.Run(t, coordinator, "restore", backup, "--data", moved.data)
	checkEveryKindOfMessage(t, moved.start().mqtt)
}

func TestTheFirstFormatOfMessagesStillOpens(t *testing.T) {
	d := newDeployment(t, "")
	sample, err := os.ReadFile(filepath.Join("testdata", "format1", "messages.db"))
	require.NoError(t, err)
	require.NoError(t, os.Mkdir(d.data, 0o700))
	path := filepath.Join(d.data, "messages.db")
	require.NoError(t, os.WriteFile(path, []byte(strings.ReplaceAll(string(sample), "cbor", "json")), 0o600))
	assert.Contains(t, d.refusesToStart(), "messages.db: it is damaged")
	require.NoError(t, os.WriteFile(path, sample, 0o600))
	checkEveryKindOfMessage(t, d.start().mqtt)
}

package mqtt_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/coordinator/store"
	"github.com/priodex/priodex/internal/mqtt"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

// disk is a store in memory. While its lock is held, writes wait.
type disk struct {
	sync.Mutex
	records map[string][]byte
	full    bool
}

func newDisk() *disk { return &disk{records: map[string][]byte{}} }

func (d *disk) Load(context.Context) (map[string][]byte, error) { return d.crash().records, nil }

func (d *disk) Commit(_ context.Context, changes []store.Change) error {
	d.Lock()
	defer d.Unlock()
	if d.full {
		return errors.New("no space left on device")
	}
	for _, c := range changes {
		if d.records[c.Key] = c.Value; c.Value == nil {
			delete(d.records, c.Key)
		}
	}
	return nil
}

func (*disk) Close() error { return nil }

// crash returns what a process that started now would find.
func (d *disk) crash() *disk {
	d.Lock()
	defer d.Unlock()
	return &disk{records: maps.Clone(d.records)}
}

func (d *disk) setFull(full bool) {
	d.Lock()
	defer d.Unlock()
	d.full = full
}

func onDisk(t *testing.T) (*site, *disk) {
	t.Parallel()
	d := newDisk()
	return start(t, mqtt.Config{}, d), d
}

func TestWhatWasAcknowledgedSurvivesACrash(t *testing.T) {
	s, d := onDisk(t)
	connect := mqtttest.Kept("ship")
	connect.Will = &packet.Will{Message: retained(event("lost", 1, "ship"))}
	ship, pump := s.connect(connect), s.connect(mqtttest.Kept("pump"))
	ship.Send(&packet.Subscribe{ID: 1, Subscriptions: []packet.Subscription{{Filter: "a/#", QoS: 2}}, Properties: packet.Properties{SubscriptionID: 7}})
	mqtttest.Next[*packet.Suback](ship)
	s.away("shore", "a/#", 1)
	pump.Publish(event("a/arrived", 2, "1"))
	arrived := mqtttest.Next[*packet.Publish](ship)
	require.NoError(t, ship.Answer(arrived))
	mqtttest.Next[*packet.Ack](ship)
	pump.Send(&packet.Publish{Message: retained(event("a/sent", 2, "2")), ID: 77})
	mqtttest.Next[*packet.Ack](pump)
	sent := mqtttest.Next[*packet.Publish](ship)

	s = start(t, mqtt.Config{}, d.crash())
	pump = s.connect(mqtttest.Kept("pump"))
	pump.Send(&packet.Publish{Message: retained(event("a/sent", 2, "2")), ID: 77, Dup: true})
	mqtttest.Next[*packet.Ack](pump)
	pump.Publish(event("a/new", 2, "3"))

	ship = s.connect(mqtttest.Kept("ship"))
	assert.Equal(t, &packet.Ack{Kind: packet.PUBREL, ID: arrived.ID}, mqtttest.Next[*packet.Ack](ship))
	got := ship.Receive(2)
	sent.Dup = true
	assert.Equal(t, sent, got[0])
	assert.Equal(t, []string{"a/sent=2", "a/new=3"}, texts(append(got, ship.Drain()...)))
	assert.Equal(t, []string{"a/arrived=1", "a/sent=2", "a/new=3"}, texts(s.connect(mqtttest.Kept("shore")).Drain()))
	assert.Equal(t, []string{"a/sent=2", "lost=ship"}, texts(s.subscriber("#", 0).Drain()))
}

func TestOnlyWhatMustBeKeptWaitsForTheDisk(t *testing.T) {
	s, d := onDisk(t)
	ship, watcher, waiting, other := s.connect(mqtttest.Kept("ship")), s.subscriber("#", 1), s.client(), s.client()
	ship.Subscribe("log", 2)
	ship.Subscribe("alarm", 0)
	d.Lock()
	waiting.Send(&packet.Publish{Message: event("log", 2, "1"), ID: 1}, &packet.Publish{Message: event("other", 1, "2"), ID: 2})
	assert.Equal(t, []string{"log=1", "other=2"}, texts(watcher.Receive(2)))
	assert.Equal(t, packet.Success, other.Publish(event("alarm", 1, "3")))
	assert.Equal(t, []string{"alarm=3"}, texts(ship.Drain()), "the QoS 2 event waits for its id to be kept")
	waiting.Send(&packet.Pingreq{})
	mqtttest.Next[*packet.Pingresp](waiting)
	d.Unlock()
	assert.EqualValues(t, 1, mqtttest.Next[*packet.Ack](waiting).ID)
	assert.EqualValues(t, 2, mqtttest.Next[*packet.Ack](waiting).ID)
	assert.Equal(t, []string{"log=1"}, texts(ship.Receive(1)))
}

func TestAFullDiskRefusesPublishesAndLosesNothing(t *testing.T) {
	s, d := onDisk(t)
	s.away("ship", "log", 1)
	watcher, publisher := s.subscriber("alarm", 1), s.client()
	require.Equal(t, packet.Success, publisher.Publish(event("log", 1, "before")))
	d.setFull(true)
	assert.Equal(t, packet.QuotaExceeded, publisher.Publish(event("log", 1, "found it full")))
	assert.Equal(t, packet.QuotaExceeded, publisher.Publish(event("log", 2, "refused")))
	assert.Equal(t, packet.QuotaExceeded, publisher.Publish(retained(event("state", 1, "refused"))))
	old := s.connect(packet.Connect{Version: packet.V311, CleanStart: true})
	old.Send(&packet.Publish{Message: event("log", 1, "refused"), ID: 1})
	_, err := old.TryNext()
	assert.Error(t, err, "it can only be hung up on")
	assert.Equal(t, packet.Success, publisher.Publish(event("alarm", 1, "needs no disk")))
	watcher.Receive(1)
	s.log.Await(t, "no space left on device")

	d.setFull(false)
	s.log.Await(t, "writing to disk again")
	require.Equal(t, packet.Success, publisher.Publish(event("log", 1, "after")))
	assert.Equal(t, []string{"log=before", "log=found it full", "log=after"},
		texts(start(t, mqtt.Config{}, d.crash()).connect(mqtttest.Kept("ship")).Drain()))
}

func TestTheDiskHoldsOneCopyAndThenNothing(t *testing.T) {
	s, d := onDisk(t)
	for i := range 3 {
		s.away(fmt.Sprint(i), "a", 2)
	}
	publisher := s.client()
	publisher.Publish(event("a", 2, fmt.Sprintf("%100000s", "")))
	bytes := 0
	for _, value := range d.crash().records {
		bytes += len(value)
	}
	assert.InEpsilon(t, 100_000, bytes, 0.02)

	publisher.Publish(retained(event("a", 1, "1")))
	publisher.Publish(retained(event("a", 1, "")))
	for i := range 3 {
		w := s.connect(mqtttest.Kept(fmt.Sprint(i)))
		w.Receive(i)
		w.Send(&packet.Disconnect{Properties: packet.Properties{SessionExpiry: new(uint32(0))}})
	}
	testenv.Await(t, "an empty disk", func() bool { return len(d.crash().records) == 0 })
}

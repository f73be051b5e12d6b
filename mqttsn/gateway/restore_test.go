package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"maps"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/coordinator/store"
	"github.com/priodex/priodex/internal/kept"
	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

// disk is a store's records in memory.
type disk struct {
	mu      sync.Mutex
	records map[string][]byte
}

func (d *disk) Load(context.Context) (map[string][]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Clone(d.records), nil
}

func (d *disk) Commit(_ context.Context, changes []store.Change) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, change := range changes {
		if d.records[change.Key] = change.Value; change.Value == nil {
			delete(d.records, change.Key)
		}
	}
	return nil
}

func (*disk) Close() error { return nil }

type fullDisk struct{ disk }

func (*fullDisk) Commit(context.Context, []store.Change) error { return errors.New("full") }

// failingStore notes every change and makes nobody wait, so that a script runs the same way each time.
func failingStore(t *testing.T) *kept.Store {
	var lock sync.Mutex
	s, err := kept.Open(new(fullDisk), &lock, slog.New(slog.DiscardHandler))
	require.NoError(t, err)
	failed := make(chan struct{})
	lock.Lock()
	s.DeleteFilter("any")
	s.After(func(error) { close(failed) })
	lock.Unlock()
	<-failed
	lock.Lock()
	t.Cleanup(func() {
		lock.Unlock()
		assert.Error(t, s.Close())
	})
	return s
}

// keptWorld holds the store's lock, so that nothing is written until it says so.
type keptWorld struct {
	*world
	lock sync.Mutex
	disk *disk
}

func startFrom(t *testing.T, records map[string][]byte, config Config, later time.Duration) *keptWorld {
	w := &keptWorld{disk: &disk{records: records}}
	var err error
	config.Store, err = kept.Open(w.disk, &w.lock, slog.New(slog.DiscardHandler))
	require.NoError(t, err)
	w.lock.Lock()
	t.Cleanup(func() {
		w.lock.Unlock()
		assert.NoError(t, config.Store.Close())
	})
	w.world = newWorld(t, config)
	w.Now += later
	w.restore()
	w.settle()
	return w
}

func (w *keptWorld) sync() {
	for range 2 { // what waited for the first write may need another
		written := make(chan struct{})
		w.config.Store.After(func(error) { close(written) })
		w.lock.Unlock()
		<-written
		w.lock.Lock()
		w.settle()
	}
}

// crash returns a gateway that starts from what has been written.
func (w *keptWorld) crash(later time.Duration) *keptWorld {
	records, _ := w.disk.Load(context.Background())
	return startFrom(w.t.(*testing.T), records, w.config, w.Now-time.Hour+later)
}

// askKept requires that a request is answered only after a write.
func (w *keptWorld) askKept(d *device, request packet, kind mqttsn.Type) packet {
	w.t.Helper()
	d.send(request)
	require.Empty(w.t, d.inbox)
	w.sync()
	return d.expect(kind)
}

func keptClient(t *testing.T, qos mqttsn.QoS, filter string) (*keptWorld, *device) {
	w := startFrom(t, map[string][]byte{}, Config{Predefined: map[uint16]string{7: "pre"}}, 0)
	d := w.device(1).connect("kept", false)
	w.askKept(d, packet{Type: mqttsn.Subscribe, Flags: flags{QoS: qos}, MessageID: 1, Topic: filter}, mqttsn.SubAck)
	return w, d
}

func TestSessionOutlivesACrash(t *testing.T) {
	w, d := keptClient(t, 1, "a/#")
	w.askKept(d, packet{Type: mqttsn.Subscribe, Flags: flags{QoS: 1, TopicKind: mqttsn.Predefined}, MessageID: 2, TopicID: 7}, mqttsn.SubAck)
	own := w.askKept(d, packet{Type: mqttsn.Register, MessageID: 3, Topic: "own"}, mqttsn.RegAck).TopicID
	w.emit("a/1", 1, "0", "1", "2")
	told := d.expect(mqttsn.Register)
	d.acknowledge(told, mqttsn.Accepted)
	d.acknowledge(d.expect(mqttsn.Publish), mqttsn.Accepted)
	inFlight := d.expect(mqttsn.Publish)
	w.sync()

	w = w.crash(time.Minute)
	w.emit("a/1", 1, "3")
	d = w.device(2).oblige().connect("kept", false)
	assert.Equal(t, told.TopicID, d.expect(mqttsn.Register).TopicID)
	assert.Equal(t, []any{inFlight.MessageID, true}, []any{d.inbox[0].MessageID, d.inbox[0].Dup})
	assert.Equal(t, numbers(1, 4), d.events())
	w.emit("pre", 1, "x")
	assert.Equal(t, mqttsn.Predefined, d.expect(mqttsn.Publish).TopicKind)
	d.send(packet{Type: mqttsn.Publish, TopicID: own})
	assert.Equal(t, []upstream.Event{{Topic: "own"}}, w.published)

	w.device(3).connect("kept", true)
	w.sync()
	assert.Empty(t, w.crash(0).disk.records, "a clean session leaves nothing")
}

func TestQoS2IsExactlyOnceWhereverTheCrashFalls(t *testing.T) {
	w, d := keptClient(t, 2, "ab")
	w.emit("ab", 2, "1")
	require.Empty(t, d.inbox)
	w.sync()
	sent := d.expect(mqttsn.Publish)
	assert.False(t, sent.Dup)

	w = w.crash(0)
	d = w.device(1).connect("kept", false)
	d.acknowledge(d.expect(mqttsn.Register), mqttsn.Accepted)
	assert.Equal(t, sent.MessageID, d.expect(mqttsn.Publish).MessageID)
	w.askKept(d, packet{Type: mqttsn.PubRec, MessageID: sent.MessageID}, mqttsn.PubRel)
	up := packet{Type: mqttsn.Publish, Flags: flags{QoS: 2, TopicKind: mqttsn.Predefined}, TopicID: 7, MessageID: 9}
	w.askKept(d, up, mqttsn.PubRec)
	assert.Len(t, w.published, 1)

	w = w.crash(0)
	d = w.device(1).oblige().connect("kept", false)
	w.sync()
	assert.Equal(t, []string{"PUBREL"}, d.drain())
	d.ask(up, mqttsn.PubRec)
	w.askKept(d, packet{Type: mqttsn.PubRel, MessageID: 9}, mqttsn.PubComp)
	assert.Empty(t, w.published)

	w = w.crash(0)
	assert.Empty(t, w.byID["kept"].receipts)
	assert.Equal(t, idle, w.byID["kept"].flight.stage)
}

func TestSleeperOutlivesACrashWithItsWill(t *testing.T) {
	w := startFrom(t, map[string][]byte{}, Config{}, 0)
	d := w.client(1, 1, "a")
	d.ask(packet{Type: mqttsn.WillTopicUpd, Topic: "gone"}, mqttsn.WillTopicResp)
	w.emit("a", 1, "0", "1")
	d.sleep(60)
	w.emit("a", 1, "2")
	w.sync()

	w = w.crash(0)
	d = w.device(2).oblige()
	d.wake("client1")
	assert.Equal(t, []string{"REGISTER", "0", "1", "2", "PINGRESP"}, d.drain())
	w.advance(2 * time.Minute)
	assert.Equal(t, []upstream.Event{{Topic: "gone"}}, w.published)
}

func TestTimeOnDiskCountsTowardsExpiry(t *testing.T) {
	w, d := keptClient(t, 1, "a")
	d.ask(packet{Type: mqttsn.Disconnect}, mqttsn.Disconnect)
	w.sync()
	assert.Empty(t, w.crash(25*time.Hour).byID)
	w = w.crash(12 * time.Hour)
	w.sync()
	w = w.crash(11 * time.Hour)
	require.Len(t, w.byID, 1)
	w.advance(61 * time.Minute)
	assert.Empty(t, w.byID)
}

func TestRestoredSubscriptionThatTheBrokerRefusesIsDropped(t *testing.T) {
	w := startFrom(t, map[string][]byte{}, Config{}, 0)
	w.stalled = true
	w.device(1).connect("kept", false).send(packet{Type: mqttsn.Subscribe, MessageID: 1, Topic: "forbidden"})
	w.sync()
	assert.Equal(t, map[string]uint64{"broker_refused": 1}, w.crash(0).discarded())
}

// The sample must open in every later release.
func TestStoredSampleOpens(t *testing.T) {
	data, err := os.ReadFile("testdata/kept-1.json")
	require.NoError(t, err)
	var records map[string][]byte
	require.NoError(t, json.Unmarshal(data, &records))
	w := startFrom(t, records, Config{Predefined: map[uint16]string{7: "pre"}}, 0)
	assert.Equal(t, map[string]byte{"a/#": 1}, w.config.Store.TakeFilters())
	d := w.device(1).oblige()
	d.wake("kept")
	assert.Equal(t, []string{"REGISTER", "0", "1", "PINGRESP"}, d.drain())
	d.send(packet{Type: mqttsn.Publish, TopicID: 2})
	w.advance(2 * time.Minute)
	assert.Equal(t, []upstream.Event{{Topic: "own"}, {Topic: "gone", QoS: 1}}, w.published)
}

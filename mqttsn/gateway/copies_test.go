package gateway

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/upstream"
	"github.com/priodex/priodex/mqttsn"
)

func TestLateCopyOfConnectKeepsTheSubscriptions(t *testing.T) {
	for _, sleeps := range []bool{false, true} {
		w := newWorld(t, Config{})
		d := w.client(1, 0, "a").oblige()
		if sleeps {
			d.sleep(60)
		}
		w.advance(100 * time.Millisecond)
		d.connect("client1", true)
		w.emit("a", 0, "x")
		assert.Equal(t, []string{"x"}, d.events())

		w.advance(time.Second)
		d.connect("client1", true)
		assert.Empty(t, w.filters, "by now it is a new connection")
	}
}

func TestLateCopyOfASleepRequestIsUndoneByAPing(t *testing.T) {
	w := newWorld(t, Config{})
	d := w.client(1, 0, "a").oblige()
	d.sleep(60)
	d.connect("client1", false)
	d.sleep(60)
	w.emit("a", 0, "0")
	d.send(packet{Type: mqttsn.PingReq})
	w.emit("a", 0, "1")
	assert.Equal(t, numbers(0, 2), d.events())
}

func TestLateCopiesChangeNoSubscription(t *testing.T) {
	subscribe := func(id uint16) packet { return packet{Type: mqttsn.Subscribe, MessageID: id, Topic: "a"} }
	unsubscribe := func(id uint16) packet { return packet{Type: mqttsn.Unsubscribe, MessageID: id, Topic: "a"} }
	retry := subscribe(1)
	retry.Dup = true
	for name, test := range map[string]struct {
		requests []packet
		want     []string
	}{
		"SUBSCRIBE twice":       {[]packet{subscribe(1), subscribe(1)}, []string{"retained", "live"}},
		"a retry":               {[]packet{subscribe(1), retry}, []string{"retained", "retained", "live"}},
		"a new SUBSCRIBE":       {[]packet{subscribe(1), subscribe(2)}, []string{"retained", "retained", "live"}},
		"a late SUBSCRIBE":      {[]packet{subscribe(1), unsubscribe(2), subscribe(1)}, []string{"retained"}},
		"a late UNSUBSCRIBE":    {[]packet{unsubscribe(1), subscribe(2), unsubscribe(1)}, []string{"retained", "live"}},
		"one id for everything": {[]packet{subscribe(1), unsubscribe(1), subscribe(1), unsubscribe(1)}, []string{"retained", "retained"}},
	} {
		w := newWorld(t, Config{})
		w.retained["a"] = upstream.Event{Topic: "a", Payload: []byte("retained"), Retained: true}
		d := w.client(1, 0)
		for _, request := range test.requests {
			d.send(request)
		}
		w.emit("a", 0, "live")
		assert.Equal(t, test.want, d.events(), name)
	}
}

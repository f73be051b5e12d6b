package gateway

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/upstream"
)

func TestACheapRetainedSetLeavesHalfTheLinkToATopWeightThatDoesNotFit(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(adaptive(64e3, rule("alarm", 100, 0), rule("#", 0.1, 0)))
	listener, other := w.client(1, 0, "alarm", "chatter"), w.client(2, 0).oblige()
	sources := []source{{"alarm", 80, 111, 0}, {"chatter", 50, 111, 0}}
	w.stream(10*time.Second, sources...)
	for _, n := range numbers(0, 3000) {
		w.retained["dev/"+n] = upstream.Event{Topic: "dev/" + n, Payload: make([]byte, 50), Retained: true}
	}
	other.subscribe("dev/#", 0)
	listener.drain()
	w.stream(30*time.Second, sources...)
	assert.InDelta(t, 30*25, len(listener.waits("alarm")), 60)
	assert.GreaterOrEqual(t, len(listener.waits("chatter")), 3, "nor does the set take the turns of silent topics")
	assert.Greater(t, len(other.events()), 600)
}

func TestLongCheapEventsMakeNoTopEventLate(t *testing.T) {
	w := newWorld(t, Config{})
	w.enforce(adaptive(64e3, rule("alarm", 100, 500*time.Millisecond), rule("image", 0.1, 0)))
	d := w.client(1, 0, "alarm", "image")
	w.stream(time.Minute, source{"alarm", 4, 110, 0}, source{"image", 1, 8000, 0})
	assert.Greater(t, len(d.waits("alarm")), 230)
	assert.InDelta(t, 3, len(d.waits("image")), 1, "5% of the link")
	d.drain()
	w.stream(2*time.Minute, source{"image", 1, 8000, 0})
	assert.Greater(t, len(d.waits("image")), 55, "and all of it once the alarms have stopped")
}

func TestASteepCurveIsNoTopWeight(t *testing.T) {
	w, p := newWorld(t, Config{}), adaptive(128e3, rule("alarm", 2, 0), rule("camera", 1, 0))
	p.Rules[1].Utility.Kind, p.Rules[1].Utility.Points = "piecewise", [][2]float64{{0.2, 0.9}, {1, 1}}
	w.enforce(p)
	d := w.client(1, 0, "alarm", "camera")
	w.stream(10*time.Second, source{"alarm", 40, 126, 0}, source{"camera", 50, 240, 0})
	w.advance(time.Second)
	d.assertGot("alarm", 400, 30*time.Millisecond)
}

func TestATopWeightThatAFloorCrowdsOutStaysFresh(t *testing.T) {
	w, p := newWorld(t, Config{}), adaptive(128e3, rule("valuable", 100, 0))
	p.Flows = []Flow{{Client: port(1), Filters: []FilterTreatment{{Filter: "floor", Treatment: Treatment{Floor: 0.5}}}}}
	w.enforce(p)
	d := w.client(1, 0, "floor", "valuable")
	sources := []source{{"floor", 100, 111, 0}, {"valuable", 80, 111, 0}}
	w.stream(10*time.Second, sources...)
	d.drain()
	w.stream(10*time.Second, sources...)
	assert.Less(t, slices.Max(d.waits("valuable")), 200*time.Millisecond)
}

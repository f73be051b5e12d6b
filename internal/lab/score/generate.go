package score

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/priodex/priodex/internal/cli/load"
)

// Generators make traces that overload 128 kbit/s several times over. A seed always gives the same trace.
var Generators = map[string]func(seed uint64, length time.Duration) Trace{
	"ship": Ship, "drone": Drone, "poisson": Poisson, "meters": Meters,
}

// Ship is like an NMEA 2000 bus: about 140 periodic topics from 0.1 to 80 Hz,
// and bursts of answers when devices are polled.
func Ship(seed uint64, length time.Duration) Trace {
	g := newGenerator(seed, length)
	for i, group := range []struct {
		priority, topics int
		rate             float64
	}{{2, 1, 80}, {2, 4, 20}, {2, 14, 10}, {2, 6, 4}, {3, 6, 10}, {3, 14, 1}, {5, 14, 2}, {6, 30, 1}, {6, 8, 0.1}, {7, 8, 20}, {7, 10, 0.5}} {
		for source := range group.topics {
			size := 64 + g.IntN(5)
			if group.rate <= 1 && g.IntN(4) == 0 {
				size += g.IntN(400) // a message of several frames
			}
			g.periodic(fmt.Sprintf("n2k/%d/%d/%d", group.priority, 127000+250*i, source), group.rate, size)
		}
	}
	for poll := g.between(1, 5); poll < g.end; poll += g.between(8, 14) {
		for source := range 25 {
			for range 3 {
				g.add(poll+g.between(0, 0.3), fmt.Sprintf("n2k/6/60928/%d", source), 66)
			}
		}
	}
	return g.trace("ship", ShipRules())
}

// Drone is like a PX4 log: 66 topics up to 250 Hz, with rare commands.
func Drone(seed uint64, length time.Duration) Trace {
	g := newGenerator(seed, length)
	for i, name := range droneAlarms {
		if i < 3 {
			g.poisson("px4/"+name+"/0", 0.2, 40)
		} else {
			g.periodic("px4/"+name+"/0", g.between(2, 5), 70+g.IntN(100))
		}
	}
	for i, name := range dronePosition {
		g.periodic("px4/"+name+"/0", []float64{20, 5, 8}[i], 50+30*i)
	}
	for i, group := range []struct {
		topics int
		rate   float64
	}{{2, 250}, {3, 50}, {4, 20}, {8, 10}, {12, 5}, {22, 1.5}, {6, 0.2}} {
		for instance := range group.topics {
			size := 16 + g.IntN(60)
			if group.rate <= 10 {
				size += g.IntN(200)
			}
			g.periodic(fmt.Sprintf("px4/estimator_status_%d/%d", i, instance), group.rate, size)
		}
	}
	return g.trace("drone", DroneRules())
}

// Poisson is 60 topics of three worths, each with exponential gaps.
func Poisson(seed uint64, length time.Duration) Trace {
	g := newGenerator(seed, length)
	for i := range 5 {
		g.poisson(fmt.Sprintf("site/alarm/%d", i), g.between(0.5, 3), 60+g.IntN(60))
	}
	for i := range 15 {
		g.poisson(fmt.Sprintf("site/position/%d", i), g.between(1, 8), 60+g.IntN(100))
	}
	for i := range 40 {
		g.poisson(fmt.Sprintf("site/sensor/%d", i), g.between(1, 12), 30+g.IntN(300))
	}
	return g.trace("poisson", []Rule{
		{"site/alarm/#", 50, 250 * time.Millisecond}, {"site/position/#", 5, time.Second}, {"#", 1, 2 * time.Second},
	})
}

// Meters is 400 meters polled at one instant, 8 cameras that wake in bursts,
// and 15 alarms that come in storms.
func Meters(seed uint64, length time.Duration) Trace {
	g := newGenerator(seed, length)
	for poll := 0.0; poll < g.end; poll += 5 {
		for meter := range 400 {
			g.add(poll, fmt.Sprintf("plant/meter/%d", meter), 30+meter%21)
		}
	}
	for camera := range 8 {
		for wake := g.between(0, 6); wake < g.end; wake += g.between(5, 12) {
			for frame := range 20 + g.IntN(40) {
				g.add(wake+float64(frame)/20, fmt.Sprintf("plant/camera/%d", camera), 800+g.IntN(500))
			}
		}
	}
	for storm := g.between(1, 4); storm < g.end; storm += g.between(5, 11) {
		for alarm := range 15 {
			for range 1 + g.IntN(4) {
				g.add(storm+g.between(0, 1), fmt.Sprintf("plant/alarm/%d", alarm), 80)
			}
		}
	}
	return g.trace("meters", []Rule{
		{"plant/alarm/#", 50, 500 * time.Millisecond}, {"plant/meter/#", 2, 5 * time.Second}, {"#", 1, 2 * time.Second},
	})
}

// generator counts time in seconds.
type generator struct {
	*rand.Rand
	end    float64
	events []load.Event
}

func newGenerator(seed uint64, length time.Duration) *generator {
	return &generator{Rand: rand.New(rand.NewPCG(seed, 0)), end: length.Seconds()}
}

func (g *generator) between(low, high float64) float64 { return low + (high-low)*g.Float64() }

func (g *generator) add(at float64, topic string, size int) {
	if at < g.end {
		g.events = append(g.events, load.Event{At: time.Duration(at * float64(time.Second)), Topic: topic, Size: size})
	}
}

func (g *generator) periodic(topic string, rate float64, size int) {
	for at := g.Float64() / rate; at < g.end; at += g.between(0.98, 1.02) / rate {
		g.add(at, topic, size)
	}
}

func (g *generator) poisson(topic string, rate float64, size int) {
	for at := g.ExpFloat64() / rate; at < g.end; at += g.ExpFloat64() / rate {
		g.add(at, topic, size)
	}
}

func (g *generator) trace(name string, rules []Rule) Trace {
	slices.SortStableFunc(g.events, func(a, b load.Event) int { return cmp.Compare(a.At, b.At) })
	return Trace{name, g.events, rules}
}

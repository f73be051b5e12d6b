package gateway_test

import (
	"context"
	"log"
	"net/netip"
	"os"
	"os/signal"

	"github.com/priodex/priodex/mqttsn/gateway"
)

// A gateway in front of a 320 kbit/s radio, on which one client gets every
// alarm first, and a third of everything else.
func Example() {
	g, err := gateway.Listen(gateway.Config{
		Address: "127.0.0.1:1884",
		Broker:  gateway.BrokerConfig{URL: "mqtt://127.0.0.1:1883"},
	})
	if err != nil {
		log.Fatal(err)
	}
	err = g.Apply(gateway.Policy{
		Links: []gateway.Link{{Name: "radio", Bandwidth: 320e3, Overhead: 49, Buffer: 2000, Classes: 2}},
		Flows: []gateway.Flow{{
			Client:    netip.MustParseAddrPort("127.0.0.1:20001"),
			Treatment: gateway.Treatment{Class: 1, Keep: gateway.Levels / 3},
			Filters: []gateway.FilterTreatment{
				{Filter: "building/+/alarm", Treatment: gateway.Treatment{Class: 0, Keep: gateway.Levels}},
			},
		}},
	})
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := g.Run(ctx); err != nil {
		log.Print(err)
	}
}

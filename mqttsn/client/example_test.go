package client_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/priodex/priodex/mqttsn/client"
)

func Example() {
	ctx := context.Background()
	c, err := client.Dial(ctx, client.Config{
		Gateway:   "127.0.0.1:1884",
		Reconnect: true,
		OnMessage: func(m client.Message) { fmt.Printf("%s: %s\n", m.Topic, m.Payload) },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	if _, err := c.Subscribe(ctx, "building/+/smoke", 1); err != nil {
		log.Print(err)
	}
	if err := c.Publish(ctx, client.Message{Topic: "building/3/smoke", Payload: []byte("0.4"), QoS: 1}); err != nil {
		log.Print(err)
	}
	time.Sleep(time.Second)
}

func ExampleClient_Sleep() {
	ctx := context.Background()
	c, err := client.Dial(ctx, client.Config{
		Gateway:   "127.0.0.1:1884",
		OnMessage: func(m client.Message) { fmt.Printf("valve: %s\n", m.Payload) },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	if _, err = c.Subscribe(ctx, "field/7/valve", 1); err == nil {
		err = c.Sleep(ctx, 10*time.Minute)
	}
	for err == nil {
		time.Sleep(9 * time.Minute)
		err = c.Wake(ctx)
	}
	log.Print(err)
}

func ExampleSend() {
	config := client.Config{Gateway: "127.0.0.1:1884", Predefined: map[uint16]string{1: "field/7/moisture"}}
	if err := client.Send(context.Background(), config, client.Message{Topic: "field/7/moisture", Payload: []byte("31")}); err != nil {
		log.Fatal(err)
	}
}

func ExampleDiscover() {
	gateway, err := client.Discover(context.Background(), netip.MustParseAddrPort("225.1.1.1:1883"), nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("gateway", gateway.ID, "is at", gateway.Address)
}

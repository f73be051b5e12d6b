package client_test

import (
	"context"
	"fmt"
	"log"

	"github.com/priodex/priodex/client"
	"github.com/priodex/priodex/plan"
)

func Example() {
	c, err := client.Dial(context.Background(), client.Config{ID: "commander", Active: &client.Checks{}},
		client.Subscription{Topic: "building/+/smoke", Utility: plan.Utility{Weight: 50}},
		client.Subscription{Topic: "building/+/temperature", Delivery: plan.DeliveryLatest})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	for event := range c.Events() {
		fmt.Printf("%s %q\n", event.Topic, event.Payload)
	}
}

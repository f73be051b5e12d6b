// An application in a module of its own, which prints the first alarm.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/priodex/priodex/client"
	"github.com/priodex/priodex/plan"
)

func main() {
	c, err := client.Dial(context.Background(), client.Config{Coordinators: os.Args[1:], ID: "application"},
		client.Subscription{Topic: "+/alarm", Utility: plan.Utility{Weight: 50}})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	fmt.Println("subscribed")
	event := <-c.Events()
	fmt.Printf("%s: %s\n", event.Topic, event.Payload)
}

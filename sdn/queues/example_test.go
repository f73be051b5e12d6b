package queues_test

import (
	"fmt"
	"log"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/sdn/queues"
)

func Example() {
	if err := queues.Set("wlan0", plan.Link{Bandwidth: 320e3}); err != nil {
		log.Fatal(err)
	}
	status, err := queues.Show("wlan0")
	if err != nil {
		log.Fatal(err)
	}
	for _, queue := range status.Queues {
		fmt.Println(queue.Class, queue.Packets, queue.Drops)
	}
}

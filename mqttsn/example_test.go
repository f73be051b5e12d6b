package mqttsn_test

import (
	"fmt"
	"log"

	"github.com/priodex/priodex/mqttsn"
)

func Example() {
	event := mqttsn.Packet{Type: mqttsn.Publish, Flags: mqttsn.Flags{QoS: 1}, TopicID: 7, MessageID: 1, Data: []byte("hot")}
	datagram, err := event.AppendBinary(nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("% x\n", datagram)

	packet, err := mqttsn.Decode(datagram)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%v of %q on topic %d\n", packet.Type, packet.Data, packet.TopicID)
	// Output:
	// 0a 0c 20 00 07 00 01 68 6f 74
	// PUBLISH of "hot" on topic 7
}

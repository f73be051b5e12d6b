package sdn_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/sdn"
)

var state = plan.State{
	Links:  []plan.Link{{Name: "radio", Bandwidth: 80e3, Switch: &plan.SwitchPort{DPID: "1", Port: 3}}},
	Topics: []plan.Topic{{Name: "building/smoke", Rate: 100, Size: 76}},
	Subscribers: []plan.Subscriber{{
		ID: "commander", Address: netip.MustParseAddr("10.0.0.1"), Ports: []uint16{8888},
		Subscriptions: []plan.Subscription{{Topic: "building/smoke"}},
	}},
}

func ExampleController() {
	settings := sdn.Settings{Listen: sdn.ListenOff, Dial: []string{"unix:/run/openvswitch/br0.mgmt"}}
	controller, err := sdn.NewController(settings, sdn.Options{})
	if err != nil {
		log.Fatal(err)
	}
	p, err := plan.Compute(state, plan.Options{Levels: settings.Levels()})
	if err != nil {
		log.Fatal(err)
	}
	controller.Apply(sdn.NewTarget(state, p, 1884))

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := controller.Run(ctx); err != nil {
		log.Print(err)
	}
}

func ExampleList() {
	settings := sdn.Settings{Drop: sdn.DropSelect, FirstGroup: 1}
	p, err := plan.Compute(state, plan.Options{Levels: settings.Levels()})
	if err != nil {
		log.Fatal(err)
	}
	listings, err := sdn.List(settings, sdn.NewTarget(state, p, 1884))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(listings[0].Flows[0])
	fmt.Println(listings[0].Groups[0])
	// Output:
	// cookie=0x7072647800000001,table=0,priority=65000,udp,nw_dst=10.0.0.1,tp_dst=8888 actions=group:1
	// group_id=1,type=select,bucket=weight:72,actions=set_queue:0,output:3,bucket=weight:28,actions=drop
}

package sdn

import (
	"fmt"
	"math"

	"github.com/priodex/priodex/sdn/internal/openflow"
)

// This file has the two drop modes in which a flow needs a meter or a group of its own.

// allot gives each flow an id from the range at first: the one that its installed rule uses, else the lowest free.
func (c *compiler) allot(flows []Flow, first uint32) ([]uint32, error) {
	if uint64(len(flows)) > uint64(c.RangeSize) {
		return nil, fmt.Errorf("%d flows need an id each, and range_size is %d", len(flows), c.RangeSize)
	}
	ids, taken := make([]uint32, len(flows)), make(map[uint32]bool, len(flows))
	for i, flow := range flows {
		if id, ok := c.installed.rules[c.flowKey(flow)].Instructions.Reference(); ok && id-first < c.RangeSize && !taken[id] {
			ids[i], taken[id] = id, true
		}
	}
	next := first
	for i := range ids {
		if ids[i] == 0 { // no range starts at 0
			for taken[next] {
				next++
			}
			ids[i], taken[next] = next, true
		}
	}
	return ids, nil
}

// totalWeight is what the weights of a select group add up to.
const totalWeight = 100

// addSelectFlows writes Listing 1 of the PrioDeX paper for each flow.
func (c *compiler) addSelectFlows(flows []Flow) error {
	for _, link := range c.target.Links {
		if port := c.links[link.Name].port; port != nil && port.Port == 0 {
			return fmt.Errorf("link %q needs switch.port, to which select groups send", link.Name)
		}
	}
	ids, err := c.allot(flows, c.FirstGroup)
	for i, id := range ids {
		flow, group := flows[i], openflow.Group{ID: id, Type: openflow.Select}
		weight := uint16(math.Round(flow.Share * totalWeight))
		if flow.Stream {
			weight = totalWeight
		}
		if weight > 0 {
			group.Buckets = openflow.Bucket(weight, openflow.SetQueue(c.queueOf(flow.Class))+openflow.Output(c.links[flow.Link].port.Port))
		}
		if weight < totalWeight {
			group.Buckets += openflow.Bucket(totalWeight-weight, "")
		}
		c.groups[id] = group
		c.addFlow(flow, openflow.Apply(openflow.ToGroup(id)))
	}
	return err
}

// addMeterFlows polices the flows that are to be shed. A flow that is kept whole
// gets no meter, since one at its mean rate would cut every burst.
func (c *compiler) addMeterFlows(flows []Flow) error {
	var shed []Flow
	for _, flow := range flows {
		if flow.Share < 1 && !flow.Stream {
			shed = append(shed, flow)
		} else {
			c.addFlow(flow, c.treat(c.treatmentOf(flow)))
		}
	}
	ids, err := c.allot(shed, c.FirstMeter)
	for i, id := range ids {
		c.meters[id] = meterFor(id, c.asFrames(shed[i]))
		c.addFlow(shed[i], openflow.UseMeter(id)+c.treat(c.treatmentOf(shed[i])))
	}
	return err
}

// asFrames turns a flow's bit rate from the bytes that the plan counts into those that a meter sees.
func (c *compiler) asFrames(flow Flow) Flow {
	const ipv4Headers, ipv6Headers = 49, 69 // from Ethernet to MQTT-SN
	link, headers := c.links[flow.Link], ipv6Headers
	if flow.Client.Addr().Unmap().Is4() {
		headers = ipv4Headers
	}
	flow.BitRate += 8 * flow.PacketRate * float64(headers+link.RecordOverhead-*link.WithDefaults().Overhead)
	return flow
}

// meterFor rounds the rate down, in the unit that loses less by it. The least
// rate is 1, which a switch requires and which lets a quiet client connect.
func meterFor(id uint32, flow Flow) openflow.Meter {
	const (
		burstSeconds  = 0.1
		burstPackets  = 4
		largestPacket = 13 // kbit; a smaller burst would never let one through
	)
	unit, rate, burst := openflow.Kilobits, flow.BitRate/1000, float64(largestPacket)
	if flow.PacketRate > rate {
		unit, rate, burst = openflow.Packets, flow.PacketRate, burstPackets
	} else if flow.PacketRate > 0 {
		burst = max(burst, burstPackets*rate/flow.PacketRate)
	}
	whole := func(x float64) uint32 { return uint32(min(max(1, x*(1+1e-9)), math.MaxInt32)) }
	return openflow.Meter{ID: id, Unit: unit, Rate: whole(rate), Burst: whole(max(burst, rate*burstSeconds))}
}

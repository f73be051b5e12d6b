package ovsdb

// OwnerKey marks the records that we made, in their external_ids.
const OwnerKey = "priodex"

// LeavesQueuesAlone reports whether Open vSwitch keeps its hands off the port's
// qdisc. With any other QoS record it writes its own, and with none it deletes
// ours whenever it restarts.
func (p Port) LeavesQueuesAlone() bool { return p.QoS != nil && p.QoS.Type == "linux-noop" }

// ProtectQueues returns the arguments of ovs-vsctl that make [Port.LeavesQueuesAlone] true.
func (p Port) ProtectQueues() []string {
	return []string{"set", "Port", p.Name, "qos=@q", "--", "--id=@q", "create", "QoS", "type=linux-noop", "external_ids:" + OwnerKey + "=queues"}
}

// UnprotectQueues returns the arguments that undo [Port.ProtectQueues], or nil if the record is not ours.
func (p Port) UnprotectQueues() []string {
	if !p.LeavesQueuesAlone() || p.QoS.ExternalIDs[OwnerKey] == "" {
		return nil
	}
	return []string{"clear", "Port", p.Name, "qos", "--", "destroy", "QoS", p.QoS.UUID}
}

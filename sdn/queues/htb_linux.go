package queues

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/priodex/priodex/internal/base/dscp"
	"github.com/priodex/priodex/plan"
)

// The tree is HTB's. Class c is 1:(c+1), which is where Open vSwitch's kernel
// datapath sends queue c. The odd default class also marks the tree as ours.
const (
	root       = 1 << 16
	shaper     = root | 0x7000
	otherMinor = 0x7064
)

const (
	// burst lets the shaper make up for a timer that fires late. More would
	// let packets through faster than the link's rate, and queue them elsewhere.
	burst = 100 * time.Microsecond
	// A leaf's own rate, in bytes a second, is as low as can be: what a leaf
	// sends within it goes ahead of higher classes.
	leafRate = 1
	quantum  = 1514
)

func classHandle(class int) uint32 {
	if class == Other {
		return root | otherMinor
	}
	return root | uint32(class+1)
}

// order lists the classes as they are served.
func order() []int {
	classes := []int{Other}
	for class := range dscp.Classes {
		classes = append(classes, class)
	}
	return classes
}

func set(name string, link plan.Link) error {
	rate := uint64(link.Bandwidth / 8)
	if !(link.Bandwidth >= 8 && link.Bandwidth <= 1e15) || link.Buffer < 1 || link.Priorities < 1 {
		return errors.New("the bandwidth must be at least 8 bit/s, and the buffer and priorities at least 1")
	}
	if link.Priorities > dscp.Classes {
		return fmt.Errorf("there are queues for %d priorities, not %d", dscp.Classes, link.Priorities)
	}
	limit := uint32(min(max(1, link.Buffer/link.Priorities), math.MaxInt32))
	t, err := readTree(name)
	if err != nil {
		return err
	}
	if t.ours() {
		return t.fill(rate, limit)
	}
	if t.root != nil && t.root.Attrs().Handle != 0 {
		return fmt.Errorf("it already has a %s qdisc that is not ours; remove it with `tc qdisc del dev %s root`", t.root.Type(), name)
	}
	htb := netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: t.index, Handle: root, Parent: netlink.HANDLE_ROOT})
	htb.Defcls = otherMinor
	if err := netlink.QdiscAdd(htb); err != nil {
		return fmt.Errorf("adding the HTB qdisc: %w", err)
	}
	if err := t.fill(rate, limit); err != nil {
		return errors.Join(err, netlink.QdiscDel(htb))
	}
	return nil
}

// fill adds or changes whatever below the root is not as it should be.
func (t tree) fill(rate uint64, limit uint32) error {
	if err := t.setClass(shaper, root, rate, rate, 0); err != nil {
		return err
	}
	for priority, class := range order() {
		handle := classHandle(class)
		if err := t.setClass(handle, shaper, leafRate, rate, priority); err != nil {
			return err
		}
		if t.limits[handle] != limit {
			if err := setFIFO(t.index, handle, limit); err != nil {
				return fmt.Errorf("setting the FIFO of %s: %w", netlink.HandleStr(handle), err)
			}
		}
		if class != Other {
			if err := t.setFilters(handle, dscp.OfClass(class)); err != nil {
				return fmt.Errorf("adding a u32 filter for %s: %w", netlink.HandleStr(handle), err)
			}
		}
	}
	return nil
}

func (t tree) setClass(handle, parent uint32, rate, ceil uint64, priority int) error {
	if old := t.classes[handle]; old != nil && old.Rate == rate && old.Ceil == ceil && old.Prio == uint32(priority) {
		return nil
	}
	ticks := uint32(float64(burst.Microseconds()) * netlink.TickInUsec())
	err := netlink.ClassReplace(&netlink.HtbClass{
		ClassAttrs: netlink.ClassAttrs{LinkIndex: t.index, Handle: handle, Parent: parent},
		Rate:       rate, Ceil: ceil, Buffer: ticks, Cbuffer: ticks, Quantum: quantum, Prio: uint32(priority),
	})
	if err != nil {
		return fmt.Errorf("setting class %s: %w", netlink.HandleStr(handle), err)
	}
	return nil
}

func (t tree) setFilters(handle uint32, codePoint uint8) error {
	// The shift places the code point in the first word of each version's header.
	for i, ip := range []struct{ protocol, shift uint16 }{{syscall.ETH_P_IP, 18}, {syscall.ETH_P_IPV6, 22}} {
		exists := slices.ContainsFunc(t.filters, func(filter netlink.Filter) bool {
			u32, ok := filter.(*netlink.U32)
			return ok && u32.ClassId == handle && u32.Protocol == ip.protocol
		})
		if exists {
			continue
		}
		key := netlink.TcU32Key{Mask: 63 << ip.shift, Val: uint32(codePoint) << ip.shift}
		err := netlink.FilterAdd(&netlink.U32{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: t.index, Parent: root, Priority: uint16(i + 1), Protocol: ip.protocol},
			ClassId:     handle,
			Sel:         &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL, Keys: []netlink.TcU32Key{key}},
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func remove(name string) error {
	t, err := readTree(name)
	if err != nil || !t.ours() {
		return err
	}
	return netlink.QdiscDel(t.root)
}

func show(name string) (Status, error) {
	t, err := readTree(name)
	if err != nil {
		return Status{}, err
	}
	if t.classes[shaper] == nil {
		return Status{}, ErrNotSet
	}
	status := Status{Bandwidth: plan.Bandwidth(8 * t.classes[shaper].Rate)}
	for _, class := range order() {
		leaf := t.classes[classHandle(class)]
		if leaf == nil {
			continue
		}
		sent, held := leaf.Statistics.Basic, leaf.Statistics.Queue
		queue := Queue{
			Class: class, DSCP: dscp.Control, Limit: t.limits[leaf.Handle],
			Waiting: held.Qlen, Packets: uint64(sent.Packets), Bytes: sent.Bytes, Drops: uint64(held.Drops),
		}
		if class != Other {
			queue.DSCP = dscp.OfClass(class)
		}
		status.Queues = append(status.Queues, queue)
	}
	status.Warning = sendBufferWarning(t.index, status.Queues)
	return status, nil
}

package queues

import (
	"errors"
	"syscall"

	"github.com/vishvananda/netlink"
)

type device struct {
	index, mtu int
	// missingHeader is the size of an Ethernet header, on an interface that has none.
	missingHeader int
}

// tree is the traffic control that an interface has now.
type tree struct {
	device
	root netlink.Qdisc
	// The rest is read only where the root is HTB. The maps are by class handle.
	classes    map[uint32]*netlink.HtbClass
	leaves     map[uint32]leaf
	filters    []filter
	extraBytes int
}

// switchClass is the class that Open vSwitch makes for a QoS record of type linux-htb.
const switchClass = root | 0xfffe

func (t tree) hasDefault(minor uint32) bool {
	htb, ok := t.root.(*netlink.Htb)
	return ok && htb.Handle == root && htb.Defcls == minor
}

func (t tree) ours() bool      { return t.hasDefault(otherMinor) || t.outdated() }
func (t tree) outdated() bool  { return t.hasDefault(formerOtherMinor) }
func (t tree) rewritten() bool { return t.classes[switchClass] != nil }

func readTree(name string) (t tree, err error) {
	const tries = 5 // a change to any interface interrupts a dump
	for range tries {
		if t, err = dumpTree(name); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return t, err
}

func dumpTree(name string) (tree, error) {
	link, err := netlink.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) || errors.Is(err, syscall.ERANGE) {
		return tree{}, errors.New("this host has no such interface")
	} else if err != nil {
		return tree{}, err
	}
	t := tree{device: device{index: link.Attrs().Index, mtu: link.Attrs().MTU}, classes: map[uint32]*netlink.HtbClass{}}
	if kind := link.Attrs().EncapType; kind != "ether" && kind != "loopback" {
		t.missingHeader = 14
	}
	qdiscs, err := netlink.QdiscList(link)
	for _, qdisc := range qdiscs {
		if qdisc.Attrs().Parent == netlink.HANDLE_ROOT {
			t.root = qdisc
		}
	}
	if _, isHTB := t.root.(*netlink.Htb); err != nil || !isHTB {
		return t, err
	}
	classes, err := netlink.ClassList(link, root)
	if err != nil {
		return t, err
	}
	for _, class := range classes {
		if htb, ok := class.(*netlink.HtbClass); ok {
			t.classes[htb.Handle] = htb
		}
	}
	filters, err := netlink.FilterList(link, root)
	if err != nil {
		return t, err
	}
	for _, f := range filters {
		if u32, ok := f.(*netlink.U32); ok && u32.Sel != nil {
			t.filters = append(t.filters, filter{u32.Protocol, u32.ClassId, u32.Sel.Keys})
		}
	}
	return t, t.readQdiscs()
}

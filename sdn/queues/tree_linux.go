package queues

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
)

// tree is the traffic control that an interface has now.
type tree struct {
	index int
	root  netlink.Qdisc
	// The rest is read only where the root is ours. The maps are by class handle.
	classes map[uint32]*netlink.HtbClass
	limits  map[uint32]uint32
	filters []netlink.Filter
}

func (t tree) ours() bool {
	htb, ok := t.root.(*netlink.Htb)
	return ok && htb.Handle == root && htb.Defcls == otherMinor
}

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
	device, err := netlink.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) || errors.Is(err, syscall.ERANGE) {
		return tree{}, errors.New("this host has no such interface")
	} else if err != nil {
		return tree{}, err
	}
	t := tree{index: device.Attrs().Index, classes: map[uint32]*netlink.HtbClass{}}
	qdiscs, err := netlink.QdiscList(device)
	for _, qdisc := range qdiscs {
		if qdisc.Attrs().Parent == netlink.HANDLE_ROOT {
			t.root = qdisc
		}
	}
	if err != nil || !t.ours() {
		return t, err
	}
	classes, err := netlink.ClassList(device, root)
	if err != nil {
		return t, err
	}
	for _, class := range classes {
		if htb, ok := class.(*netlink.HtbClass); ok {
			t.classes[htb.Handle] = htb
		}
	}
	if t.filters, err = netlink.FilterList(device, root); err != nil {
		return t, err
	}
	t.limits, err = fifoLimits(t.index)
	return t, err
}

// The netlink package has no type for pfifo, so the next two write their own messages.

func setFIFO(index int, parent, limit uint32) error {
	request := nl.NewNetlinkRequest(syscall.RTM_NEWQDISC, syscall.NLM_F_CREATE|syscall.NLM_F_REPLACE|syscall.NLM_F_ACK)
	// With a fixed handle, the kernel changes an existing FIFO in place.
	request.AddData(&nl.TcMsg{Ifindex: int32(index), Parent: parent, Handle: (parent + 0x100) << 16})
	request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("pfifo")))
	request.AddData(nl.NewRtAttr(nl.TCA_OPTIONS, nl.Uint32Attr(limit)))
	_, err := request.Execute(syscall.NETLINK_ROUTE, 0)
	return err
}

func fifoLimits(index int) (map[uint32]uint32, error) {
	request := nl.NewNetlinkRequest(syscall.RTM_GETQDISC, syscall.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{Ifindex: int32(index)})
	messages, err := request.Execute(syscall.NETLINK_ROUTE, syscall.RTM_NEWQDISC)
	if err != nil {
		return nil, err
	}
	limits := map[uint32]uint32{}
	for _, message := range messages {
		header := nl.DeserializeTcMsg(message)
		attributes, err := nl.ParseRouteAttrAsMap(message[header.Len():])
		if err != nil {
			return nil, err
		}
		options := attributes[nl.TCA_OPTIONS].Value
		if int(header.Ifindex) == index && string(attributes[nl.TCA_KIND].Value) == "pfifo\x00" && len(options) == 4 {
			limits[header.Parent] = nl.NativeEndian().Uint32(options)
		}
	}
	return limits, nil
}

// sendBuffer is about how many packets fit in the one socket through which Open
// vSwitch's userspace datapath sends. A packet counts against it while it is queued.
const sendBuffer = 250

func sendBufferWarning(index int, queues []Queue) string {
	depth := 0
	for _, queue := range queues {
		depth += int(queue.Limit)
	}
	if depth <= sendBuffer || !isUserspacePort(index) {
		return ""
	}
	return fmt.Sprintf("this looks like a port of Open vSwitch's userspace datapath, which refuses all classes alike "+
		"once about %d packets wait, and the queues hold %d; put them one routed hop later, or use a buffer of at most 200",
		sendBuffer, depth)
}

// isUserspacePort looks for that datapath's own device, and for the packet socket that it binds to each port.
func isUserspacePort(index int) bool {
	if _, err := netlink.LinkByName("ovs-netdev"); err != nil {
		return false
	}
	sockets, _ := os.ReadFile("/proc/thread-self/net/packet") // with no list there is nothing to warn of
	for line := range strings.Lines(string(sockets)) {
		if columns := strings.Fields(line); len(columns) > 4 && columns[4] == strconv.Itoa(index) {
			return true
		}
	}
	return false
}

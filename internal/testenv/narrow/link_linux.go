package narrow

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/priodex/priodex/internal/testenv"
)

const (
	device = "narrow0"
	// burst lets two full frames pass at once.
	burst = 3100
)

// Options describe a link. The zero value is 128 kbit/s with a two-second buffer, under CUBIC.
type Options struct {
	// Rate is in bit/s, from the near host to the far one. The way back has no limit.
	Rate float64
	// Congestion is the congestion control of both hosts, "cubic" or "bbr".
	Congestion string
	// RoundTrip is the propagation delay there and back.
	RoundTrip time.Duration
	// Loss is the share of packets lost in each direction, drawn from Seed.
	Loss float64
	Seed uint64
	// Modem puts the queue beyond the near host, whose kernel then cannot see it fill,
	// and lets no burst through. Otherwise it is a tbf qdisc on that host's interface.
	Modem bool
}

// Link is two hosts and what joins them. The near one has the sender.
type Link struct {
	Near, Far *Host
	buffer    int
	// modem is nil when a qdisc limits the rate.
	modem *relay
}

// New builds a link that lasts until the test ends. Any number may exist at once.
func New(t testing.TB, options Options) *Link {
	t.Helper()
	testenv.NeedRoot(t)
	testenv.Need(t, "ip", "tc", "ss", "ethtool", "nft")
	options.Rate = cmp.Or(options.Rate, 128e3)
	l := &Link{Near: newHost(t, "198.18.0.1"), Far: newHost(t, "198.18.0.2"), buffer: int(options.Rate/8*2) + burst}
	if options.RoundTrip > 0 || options.Loss > 0 || options.Modem {
		outward := joinByRelay(t, l.Near, l.Far, options)
		if options.Modem {
			l.modem, outward.buffer = outward, l.buffer
		}
	} else {
		l.Near.Run("ip", "link", "add", device, "type", "veth", "peer", "name", device,
			"netns", fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), l.Far.namespace))
	}
	hosts := []*Host{l.Near, l.Far}
	for i, h := range hosts {
		h.Run("ethtool", "-K", device, "tso", "off", "gso", "off", "gro", "off")
		// A fixed neighbour keeps a cut silent. A route may name any congestion control; a namespace's default may not.
		h.Run("sh", "-ec", strings.NewReplacer("DEVICE", device, "PEER", hosts[1-i].IP).Replace(fmt.Sprintf(`
			ip link set DEVICE address 02:00:00:00:00:0%d up
			ip address add %s/24 dev DEVICE
			ip neighbour add PEER lladdr 02:00:00:00:00:0%d dev DEVICE
			ip route add PEER dev DEVICE congctl %s`, 1+i, h.IP, 2-i, cmp.Or(options.Congestion, "cubic"))))
	}
	l.SetRate(options.Rate)
	return l
}

// SetRate changes the rate, in bit/s. The buffer keeps its size in bytes.
func (l *Link) SetRate(rate float64) {
	if l.modem != nil {
		l.modem.setRate(rate)
		return
	}
	l.Near.Run("tc", "qdisc", "replace", "dev", device, "root", "handle", "1:", "tbf", "rate", fmt.Sprintf("%.0fbit", rate),
		"burst", fmt.Sprint(max(burst, int(rate/8/100))), "limit", fmt.Sprint(l.buffer))
}

// Cut loses every packet, and tells neither host, until Mend.
func (l *Link) Cut() {
	l.both("nft", "table ip cut { chain in { type filter hook input priority 0; iifname "+device+" drop; }; }")
}

// Mend ends a cut.
func (l *Link) Mend() { l.both("nft", "delete table ip cut") }

// Reset aborts the far end of every TCP connection across the link, which sends the near end a reset.
func (l *Link) Reset() { l.Far.Run("ss", "--kill", "--tcp", "dst", l.Near.IP) }

func (l *Link) both(program string, args ...string) {
	l.Near.Run(program, args...)
	l.Far.Run(program, args...)
}

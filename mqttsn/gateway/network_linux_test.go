package gateway

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/mqttsn"
)

func ip(t *testing.T, commands ...string) {
	t.Helper()
	for _, command := range commands {
		testenv.Run(t, "ip", strings.Fields(command)...)
	}
}

// marked is a socket that notes the DSCP of each datagram.
type marked struct {
	*net.UDPConn
	to    netip.AddrPort
	marks chan uint8
}

func listenMarked(t *testing.T, to netip.AddrPort) marked {
	conn := listenUDP(t, netip.AddrPortFrom(to.Addr(), 0).String())
	raw, err := conn.SyscallConn()
	require.NoError(t, err)
	level, option := unix.SOL_IP, unix.IP_RECVTOS
	if to.Addr().Is6() {
		level, option = unix.SOL_IPV6, unix.IPV6_RECVTCLASS
	}
	require.NoError(t, raw.Control(func(fd uintptr) { assert.NoError(t, unix.SetsockoptInt(int(fd), level, option, 1)) }))
	return marked{conn, to, make(chan uint8, 1000)}
}

func (m marked) ReadFrom(b []byte) (int, net.Addr, error) {
	control := make([]byte, 64)
	n, controlLength, _, from, err := m.ReadMsgUDP(b, control)
	if messages, _ := unix.ParseSocketControlMessage(control[:max(controlLength, 0)]); len(messages) > 0 {
		var mark byte
		for _, part := range messages[0].Data { // a byte, or an integer in either order
			mark |= part
		}
		m.marks <- mark >> 2
	}
	return n, from, err
}

func (m marked) Read(b []byte) (int, error) {
	n, _, err := m.ReadFrom(b)
	return n, err
}

func (m marked) Write(b []byte) (int, error) { return m.WriteToUDPAddrPort(b, m.to) }

func ticketsReach(t *testing.T, config Config, host string) {
	g := startLive(t, config)
	socket := listenMarked(t, netip.AddrPortFrom(netip.MustParseAddr(host), g.Addr().Port()))
	client := wire{socket, t}
	if config.DTLS != nil {
		var err error
		client, err = g.secure(socket, withKey("medic")...)
		require.NoError(t, err)
	}
	require.NoError(t, g.Apply(Policy{Marking: MarkTicket, Flows: []Flow{{Client: client.address(), Treatment: Treatment{Keep: 9}}}}))
	id := client.connect("c").subscribe("a")
	for len(socket.marks) > 0 {
		assert.Zero(t, <-socket.marks, "control packets")
	}
	seen := map[uint8]bool{}
	for range Levels {
		client.send(packet{Type: mqttsn.Publish, TopicID: id})
	}
	for range Levels {
		client.expect(mqttsn.Publish)
		seen[<-socket.marks] = true
	}
	assert.Len(t, seen, Levels)
	assert.False(t, seen[0])
}

func TestTicketsAreOnTheWire(t *testing.T) {
	t.Run("plain", func(t *testing.T) { ticketsReach(t, Config{}, "127.0.0.1") })
	t.Run("DTLS", func(t *testing.T) { ticketsReach(t, Config{DTLS: &DTLS{Keys: testKeys}}, "127.0.0.1") })
	t.Run("IPv6", func(t *testing.T) {
		testenv.Isolated(t, func(t *testing.T) {
			ticketsReach(t, Config{Address: "[::1]:0"}, "::1")
			ticketsReach(t, Config{Address: ":0"}, "::1")
			ticketsReach(t, Config{Address: ":0"}, "127.0.0.1")
		})
	})
}

func TestRepliesLeaveFromTheAddressThatTheClientWroteTo(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		ip(t, "address add 2001:db8::7/128 dev lo nodad")
		for _, test := range [][3]string{
			{"0.0.0.0:0", "127.0.0.1", "127.0.0.7"}, {":0", "127.0.0.1", "127.0.0.7"}, {":0", "::1", "2001:db8::7"},
		} {
			g := startLive(t, Config{Address: test[0]})
			// A connected socket hears no other address.
			conn, err := net.DialUDP("udp", &net.UDPAddr{IP: net.ParseIP(test[1])}, &net.UDPAddr{IP: net.ParseIP(test[2]), Port: int(g.Addr().Port())})
			require.NoError(t, err)
			wire{conn, t}.connect("c").roundTrip("a", make([]byte, maxPayload))
			conn.Close()
		}
	})
}

func TestDiscoveryOnARealNetwork(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		ip(t, "link add near type veth peer name far", "address add 192.0.2.1/24 dev near", "address add 2001:db8::1/64 dev near nodad",
			"link set near up", "link set far up", "route add default dev near", "route add multicast ff05::/16 dev near table local")
		near, err := net.InterfaceByName("near")
		require.NoError(t, err)
		for _, test := range []struct{ listen, group, source string }{
			{"192.0.2.1:1884", "233.252.0.1:1883", "192.0.2.1:1884"},
			{":1885", "233.252.0.1:1883", "192.0.2.1:1885"},
			{"0.0.0.0:1886", "192.0.2.255:1883", "192.0.2.1:1886"},
			{"[2001:db8::1]:1887", "[ff05::1883]:1883", "[2001:db8::1]:1887"},
		} {
			group := netip.MustParseAddrPort(test.group)
			joined := net.UDPAddrFromAddrPort(group)
			if !group.Addr().IsMulticast() {
				joined.IP = net.IPv4allsys
			}
			listener, err := net.ListenMulticastUDP("udp", near, joined)
			require.NoError(t, err)
			g := startLive(t, Config{Address: test.listen, Discovery: &Discovery{Group: group, Interface: "near", GatewayID: 7}})
			assert.Equal(t, packet{Type: mqttsn.Advertise, GatewayID: 7, Duration: 900}, wire{listener, t}.expect(mqttsn.Advertise))

			searcher, buffer := listenUDP(t, ":0"), make([]byte, 16)
			_, err = searcher.WriteToUDPAddrPort([]byte{3, byte(mqttsn.SearchGW), 1}, group)
			require.NoError(t, err)
			require.NoError(t, searcher.SetReadDeadline(time.Now().Add(testenv.Patience)))
			n, from, err := searcher.ReadFromUDPAddrPort(buffer)
			require.NoError(t, err, test)
			assert.Equal(t, []byte{3, byte(mqttsn.GWInfo), 7}, buffer[:n])
			assert.Equal(t, test.source, netip.AddrPortFrom(from.Addr().Unmap(), from.Port()).String())
			g.stop()
			listener.Close()
		}
	})
}

// Datagrams for a host that no longer answers ARP stay charged to the sender's socket.
func TestUnreachableClientsHoldUpNobody(t *testing.T) {
	testenv.Isolated(t, func(t *testing.T) {
		ip(t, "link add near type veth peer name far", "address add 192.0.2.1/24 dev near", "link set near up", "link set far up",
			"ntable change name arp_cache dev near retrans 600000")
		g := startLive(t, Config{Address: "0.0.0.0:0"})
		ip(t, "route add local 192.0.2.0/24 dev lo")
		for n := range byte(250) {
			conn, err := net.DialUDP("udp", &net.UDPAddr{IP: net.IP{192, 0, 2, n + 2}}, &net.UDPAddr{IP: net.IP{192, 0, 2, 1}, Port: int(g.Addr().Port())})
			require.NoError(t, err)
			wire{conn, t}.connect(fmt.Sprint(n)).subscribe("a")
			conn.Close()
		}
		ip(t, "route delete local 192.0.2.0/24 dev lo")
		alive := dialWire(t, netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), g.Addr().Port())).connect("alive")
		id := alive.subscribe("a")
		for range 300 {
			alive.send(packet{Type: mqttsn.Publish, TopicID: id, Data: make([]byte, 1000)})
			alive.expect(mqttsn.Publish)
		}
		assert.Zero(t, g.Stats().Discards["send_failed"])
		for n := range 20 {
			dialWire(t, alive.RemoteAddr().(*net.UDPAddr).AddrPort()).connect(fmt.Sprint("new", n))
		}
		_, err := Listen(Config{Address: g.Addr().String(), Broker: BrokerConfig{URL: "127.0.0.1:1883"}})
		assert.ErrorContains(t, err, "address already in use")
	})
}

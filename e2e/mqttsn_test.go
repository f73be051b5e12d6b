package e2e

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
	snclient "github.com/priodex/priodex/mqttsn/client"
	"github.com/priodex/priodex/mqttsn/gateway"
)

// snExchangeEverything sends each kind of topic at each QoS, to the broker and back.
func snExchangeEverything(s *snSite, d *snDevice, longest int) {
	d.subscribe("a/b", 2)
	d.subscribe("wild/+", 2)
	d.subscribe("ab", 2)
	d.subscribe("pre/defined", 2)
	atBroker := s.mqtt.Listen("#")
	var want []string
	for qos := range 3 {
		for _, topic := range []string{"a/b", "wild/card", "ab", "pre/defined"} {
			for _, payload := range []string{fmt.Sprint(qos), "", strings.Repeat("x", longest)} {
				d.publish(topic, qos, payload)
				want = append(want, topic+"="+payload)
				d.inbox.Expect(s.t, want...)
			}
		}
	}
	require.NoError(s.t, d.Unsubscribe(s.t.Context(), "wild/+"))
	require.NoError(s.t, d.Ping(s.t.Context()))
	d.publish("wild/card", 1, "unwanted")
	d.publish("a/b", 1, "end")
	d.inbox.Expect(s.t, append(want, "a/b=end")...)
	atBroker.Expect(s.t, append(want, "wild/card=unwanted", "a/b=end")...)
}

func TestMQTTSNEveryQoSAndTopicKind(t *testing.T) {
	t.Parallel()
	pki, key := mqtttest.NewPKI(t), []byte("0123456789abcdef")
	secure := gateway.Config{DTLS: &gateway.DTLS{Keys: map[string][]byte{"pump": key}, Certificates: pki.Certificates, ClientCAs: pki.Pool}}
	for name, c := range map[string]struct {
		gateway gateway.Config
		client  snclient.Config
		longest int
	}{
		"IPv4":        {longest: 60_000},
		"IPv6":        {gateway: gateway.Config{Address: "[::1]:0"}, longest: 60_000},
		"forwarder":   {client: snclient.Config{Node: []byte{1, 2, 3}}, longest: 60_000},
		"DTLS key":    {secure, snclient.Config{DTLS: &snclient.DTLS{Identity: "pump", Key: key}}, 7900},
		"certificate": {secure, snclient.Config{DTLS: &snclient.DTLS{RootCAs: pki.Pool, Certificates: pki.Certificates}}, 7900},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if probe, err := net.ListenPacket("udp", "[::1]:0"); err == nil {
				probe.Close()
			} else if name == "IPv6" {
				t.Skip("this machine has no IPv6 loopback")
			}
			c.gateway.Retry, c.client.RetryInterval = time.Second, time.Second // so that QoS 1 has no cause to repeat
			s := newSNSite(t, c.gateway)
			snExchangeEverything(s, s.dial(c.client), c.longest)
		})
	}
}

func TestMQTTSNDTLSRefusals(t *testing.T) {
	t.Parallel()
	pki := mqtttest.NewPKI(t)
	s := newSNSite(t, gateway.Config{DTLS: &gateway.DTLS{Keys: map[string][]byte{"pump": []byte("right")}, Certificates: pki.Certificates}})
	for want, settings := range map[string]snclient.DTLS{
		"wrong key":     {Identity: "pump", Key: []byte("wrong")},
		"authority":     {RootCAs: mqtttest.NewPKI(t).Pool},
		"not other":     {RootCAs: pki.Pool, ServerName: "other"},
		"not 127.0.0.2": {RootCAs: pki.Pool, ServerName: "127.0.0.2"},
	} {
		_, err := snclient.Dial(t.Context(), snclient.Config{Gateway: s.address, DTLS: &settings, RetryInterval: snRetry})
		assert.ErrorContains(t, err, want)
	}
}

func TestMQTTSNPublishWithNoSession(t *testing.T) {
	t.Parallel()
	s := newSNSite(t, gateway.Config{})
	inbox := s.mqtt.Listen("#")
	require.NoError(t, snclient.Send(t.Context(), snclient.Config{Gateway: s.address, Predefined: snPredefined},
		snclient.Message{Topic: "pre/defined", Payload: []byte("1")}, snclient.Message{Topic: "ab", Payload: []byte("2")}))
	inbox.Expect(t, "pre/defined=1", "ab=2")
}

func TestMQTTSNRetained(t *testing.T) {
	t.Parallel()
	s := newSNSite(t, gateway.Config{})
	first, second := s.dial(snclient.Config{}), s.dial(snclient.Config{})
	require.NoError(t, first.Publish(t.Context(), snclient.Message{Topic: "door/1", Payload: []byte("open"), QoS: 2, Retain: true}))
	for _, d := range []*snDevice{first, second} {
		d.subscribe("door/+", 2)
		d.inbox.Expect(t, "retained door/1=open")
	}
	s.mqtt.Send("door/1", 2, true, "shut")
	first.inbox.Expect(t, "retained door/1=open", "door/1=shut")
	second.inbox.Expect(t, "retained door/1=open", "door/1=shut")
}

func TestMQTTSNWills(t *testing.T) {
	t.Parallel()
	s := newSNSite(t, gateway.Config{})
	wills, radios := s.mqtt.Listen("gone/#"), []*mqtttest.Radio{}
	dial := func(name string) *snDevice {
		radios = append(radios, mqtttest.NewRadio(t, s.address))
		return s.dial(snclient.Config{Gateway: radios[len(radios)-1].Address, KeepAlive: time.Second,
			Will: &snclient.Message{Topic: "gone/" + name, Payload: []byte("first"), QoS: 1}})
	}
	dial("polite").Close()
	require.NoError(t, dial("deleted").SetWill(t.Context(), nil))
	require.NoError(t, dial("updated").SetWill(t.Context(), &snclient.Message{Topic: "gone/new", Payload: []byte("second"), QoS: 2}))
	dial("silent")
	sleeper := dial("overslept")
	for _, radio := range radios[:len(radios)-1] {
		radio.Impair(1)
	}
	require.NoError(t, sleeper.Sleep(t.Context(), 2*time.Second))
	assert.ElementsMatch(t, []string{"gone/new=second", "gone/silent=first"}, wills.Until(t, "gone/overslept=first"))
}

func TestMQTTSNSleeperComesBackOnANewPort(t *testing.T) {
	t.Parallel()
	key := []byte("0123456789abcdef")
	for name, secure := range map[string]bool{"plain": false, "DTLS": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var site gateway.Config
			config := snclient.Config{RetryInterval: 100 * time.Millisecond, Retries: 3}
			if secure {
				site.DTLS, config.DTLS = &gateway.DTLS{Keys: map[string][]byte{"pump": key}}, &snclient.DTLS{Identity: "pump", Key: key}
			}
			s := newSNSite(t, site)
			radio := mqtttest.NewRadio(t, s.address)
			config.Gateway = radio.Address
			d := s.dial(config)
			d.subscribe("a/#", 2)
			require.NoError(t, d.Sleep(t.Context(), time.Minute))
			s.mqtt.Send("a/1", 2, false, "x")
			s.mqtt.Send("a/2", 2, false, "y")
			radio.Rebind()
			d.wakeFor("a/2=y")
			require.NoError(t, d.Wake(t.Context()))

			s.mqtt.Send("a/3", 2, false, "z")
			require.NoError(t, d.Reconnect(t.Context()))
			d.publish("a/1", 2, "awake")
			d.inbox.Expect(t, "a/1=x", "a/2=y", "a/3=z", "a/1=awake")
			assert.NotContains(t, d.states.All(), "state=lost")
		})
	}
}

func TestMQTTSNKeptSessionHoldsEventsInOrder(t *testing.T) {
	t.Parallel()
	s := newSNSite(t, gateway.Config{})
	config := snclient.Config{ClientID: "pump", KeepSession: true}
	first := s.dial(config)
	first.subscribe("a/b", 1)
	first.Close()
	var want []string
	for i := range 50 {
		s.mqtt.Send("a/b", 1, false, fmt.Sprint(i))
		want = append(want, fmt.Sprint("a/b=", i))
	}
	s.dial(config).inbox.Expect(t, want...)
}

func TestMQTTSNClientOutlastsAGatewayRestart(t *testing.T) {
	t.Parallel()
	key := []byte("0123456789abcdef")
	for name, secure := range map[string]bool{"plain": false, "DTLS": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			socket, err := net.ListenPacket("udp", "127.0.0.1:0")
			require.NoError(t, err)
			t.Cleanup(func() { socket.Close() })
			var site gateway.Config
			config := snclient.Config{Conn: socket, Reconnect: true, KeepAlive: time.Second, Retries: 10}
			if secure {
				site.DTLS, config.DTLS = &gateway.DTLS{Keys: map[string][]byte{"pump": key}}, &snclient.DTLS{Identity: "pump", Key: key}
			}
			s := newSNSite(t, site)
			d := s.dial(config)
			d.subscribe("a/+", 2)
			s.stop()
			d.states.Until(t, "state=lost")
			s.start()
			d.publish("a/b", 2, "again")
			d.inbox.Expect(t, "a/b=again")

			d.Close()
			assert.Equal(t, socket.LocalAddr().String(), s.dial(config).LocalAddr().String(), "the socket serves another client")
		})
	}
}

func TestMQTTSNOverABadRadio(t *testing.T) {
	t.Parallel()
	count := 60
	if testenv.Long() {
		count = 1000
	}
	for _, qos := range []int{1, 2} {
		t.Run(fmt.Sprint("QoS ", qos), func(t *testing.T) {
			t.Parallel()
			s := newSNSite(t, gateway.Config{})
			radio := mqtttest.NewRadio(t, s.address)
			radio.Impair(0.2)
			d := s.dial(snclient.Config{Gateway: radio.Address, Will: &snclient.Message{Topic: "gone"}})
			d.subscribe("down/#", qos)
			atBroker := s.mqtt.Listen("up/#")
			var up, down []string
			for i := range count {
				level, payload := i%5, fmt.Sprint(i)
				if qos == 2 {
					payload = fmt.Sprint(i / 10) // events that are alike are still two events
				}
				s.mqtt.Send(fmt.Sprint("down/", level), byte(qos), false, payload)
				d.publish(fmt.Sprint("up/", level), qos, payload)
				up, down = append(up, fmt.Sprintf("up/%d=%s", level, payload)), append(down, fmt.Sprintf("down/%d=%s", level, payload))
			}
			s.mqtt.Send("down/end", byte(qos), false, "")
			d.publish("up/end", qos, "")
			gotUp, gotDown := atBroker.Until(t, "up/end="), d.inbox.Until(t, "down/end=")
			t.Logf("%d events each way; %d arrived upward and %d downward, after %d retries by the client", count, len(gotUp), len(gotDown), d.Stats().Retries)
			if qos == 1 {
				gotUp, gotDown = snFirstCopies(gotUp), snFirstCopies(gotDown)
			}
			assert.Equal(t, up, gotUp)
			assert.Equal(t, down, gotDown)
			assert.Positive(t, d.Stats().Retries)
		})
	}
}

func TestMQTTSNSleeperOnABadRadio(t *testing.T) {
	t.Parallel()
	rounds, key := 3, []byte("0123456789abcdef")
	if testenv.Long() {
		rounds = 40
	}
	for name, secure := range map[string]bool{"plain": false, "DTLS": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var site gateway.Config
			config := snclient.Config{KeepAlive: 5 * time.Second, KeepSession: true, Reconnect: true}
			if secure {
				site.DTLS, config.DTLS = &gateway.DTLS{Keys: map[string][]byte{"pump": key}}, &snclient.DTLS{Identity: "pump", Key: key}
			}
			s := newSNSite(t, site)
			radio := mqtttest.NewRadio(t, s.address)
			config.Gateway = radio.Address
			d := s.dial(config)
			radio.Impair(0.2)
			d.subscribe("a/#", 2)
			var want []string
			send := func(round int, payload string) string {
				s.mqtt.Send(fmt.Sprint("a/", round), 2, false, payload)
				want = append(want, fmt.Sprint("a/", round, "=", payload))
				return want[len(want)-1]
			}
			for round := range rounds {
				send(round, "before")
				require.NoError(t, d.Sleep(t.Context(), time.Minute))
				d.wakeFor(send(round, "asleep"))
				send(round, "after")
				require.NoError(t, d.Reconnect(t.Context()))
			}
			d.inbox.Expect(t, want...)
		})
	}
}

func snFirstCopies(messages []string) (first []string) {
	for _, m := range messages {
		if !slices.Contains(first, m) {
			first = append(first, m)
		}
	}
	return first
}

func TestMQTTSNDiscovery(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ listen, group string }{
		"multicast": {"198.18.0.1:1884", "225.1.1.1:1883"},
		"broadcast": {"198.18.0.1:1884", "198.18.0.255:1883"},
		"IPv6":      {"[fd00::1]:1884", "[ff12::1883]:1883"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testenv.Isolated(t, func(t *testing.T) {
				for _, command := range []string{"link add radio type veth peer name air", "link set air up", "link set radio up",
					"address add 198.18.0.1/24 broadcast + dev radio", "address add fd00::1/64 dev radio nodad"} {
					testenv.Run(t, "ip", strings.Fields(command)...)
				}
				group := netip.MustParseAddrPort(c.group)
				s := newSNSite(t, gateway.Config{Address: c.listen, Discovery: &gateway.Discovery{Group: group, Interface: "radio", GatewayID: 9}})
				via, err := net.InterfaceByName("radio")
				require.NoError(t, err)
				ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
				defer cancel()
				found, err := snclient.Discover(ctx, group, via)
				require.NoError(t, err)
				assert.Equal(t, snclient.Gateway{ID: 9, Address: netip.MustParseAddrPort(c.listen)}, found)
				require.NoError(t, s.dial(snclient.Config{Gateway: found.Address.String()}).Ping(ctx))
			})
		})
	}
}

func TestMQTTSNThousandClientsInOneProcess(t *testing.T) {
	const count = 1000
	s := newSNSite(t, gateway.Config{Retry: time.Second})
	usage := func() (goroutines, heap int) {
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		return runtime.NumGoroutine(), int(memory.HeapAlloc + memory.StackInuse)
	}
	goroutinesBefore, before := usage()
	var devices []*snDevice
	for range count {
		devices = append(devices, s.dial(snclient.Config{MaxPacket: 1500}))
		devices[len(devices)-1].subscribe("a/b", 1)
	}
	s.mqtt.Send("a/b", 1, false, "x")
	for _, d := range devices {
		d.inbox.Until(t, "a/b=x")
	}
	goroutines, after := usage()
	t.Logf("each client, with its session in the gateway, takes %d bytes", (after-before)/count)
	assert.Less(t, goroutines-goroutinesBefore, count+count/10)
}

package e2e

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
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

// snPeer finds a program that Debian does not package.
func snPeer(t *testing.T, variable, what string) string {
	path := os.Getenv(variable)
	if path == "" {
		t.Skipf("set %s to %s", variable, what)
	}
	return path
}

func TestMQTTSNToolsAgainstOurGateway(t *testing.T) {
	t.Parallel()
	tools := snPeer(t, "PRIODEX_MQTTSN_TOOLS", "the folder in which njh/mqtt-sn-tools is built")
	s := newSNSite(t, gateway.Config{Retry: time.Second})
	host, port, err := net.SplitHostPort(s.address)
	require.NoError(t, err)
	args := func(line string) []string { return append([]string{"-h", host, "-p", port}, strings.Fields(line)...) }

	inbox, want := s.mqtt.Listen("#"), []string{}
	for _, c := range [][2]string{
		{"-t a/b -m zero", "a/b=zero"}, {"-t a/b -q 1 -m one", "a/b=one"}, {"-t ab -q 1 -m short", "ab=short"},
		{"-T 7 -q 1 -m predefined", "pre/defined=predefined"}, {"-T 7 -q -1 -m unconnected", "pre/defined=unconnected"},
		{"-t a/b -n", "a/b="}, {"-t a/b -q 1 --fe --wlnid 5 -m forwarded", "a/b=forwarded"}, {"-t a/b -e 30 -m sleepy", "a/b=sleepy"},
	} {
		testenv.Run(t, filepath.Join(tools, "mqtt-sn-pub"), args(c[0])...)
		want = append(want, c[1])
		inbox.Expect(t, want...)
	}

	for _, c := range [][2]string{
		{"-t x/y", "x/y"}, {"-t x/+ -q 1", "x/y"}, {"-t xy -q 1", "xy"}, {"-T 7", "pre/defined"}, {"-t x/# -c --fe --wlnid 6", "x/y"},
	} {
		testenv.Run(t, filepath.Join(tools, "mqtt-sn-pub"), args("-r -q 1 -m kept -t "+c[1])...)
		assert.Equal(t, "kept\n", testenv.Run(t, filepath.Join(tools, "mqtt-sn-sub"), args("-1 "+c[0])...), c[0])
	}

	// It only receives, for three times its keep-alive.
	listener := testenv.Start(t, "stdbuf", append([]string{"-oL", filepath.Join(tools, "mqtt-sn-sub")}, args("-v -k 2 -t live/#")...)...)
	for start := time.Now(); time.Since(start) < 6*time.Second; time.Sleep(100 * time.Millisecond) {
		s.mqtt.Send("live/1", 1, false, "tick")
	}
	s.mqtt.Send("live/2", 1, false, "end")
	listener.Stdout.Await(t, "live/2: end")
}

// Wills are left out: Paho 1.5.1 answers the WILLTOPIC that it asked for with DISCONNECT.
func TestMQTTSNClientAgainstThePahoGateway(t *testing.T) {
	t.Parallel()
	paho := snPeer(t, "PRIODEX_PAHO_GATEWAY", "the Paho gateway's MQTT-SNGateway, built for UDP")
	// It listens on every address and advertises itself, so it gets a network of its own.
	testenv.Isolated(t, func(t *testing.T) {
		for _, command := range []string{"link add radio type veth peer name air", "link set air up", "link set radio up",
			"address add 198.18.0.1/24 dev radio", "route add 224.0.0.0/4 dev radio"} {
			testenv.Run(t, "ip", strings.Fields(command)...)
		}
		s := &snSite{t: t, broker: mqtttest.Mosquitto(t), address: "127.0.0.1:1884"}
		s.mqtt = mqtttest.Connect(t, s.broker.Address)
		_, brokerPort, err := net.SplitHostPort(s.broker.Address)
		require.NoError(t, err)
		testenv.Start(t, paho, "-f", mqtttest.WriteFile(t, "gateway.conf", fmt.Sprintf(
			"GatewayID=3\nGatewayName=paho\nKeepAlive=1\nBrokerName=127.0.0.1\nBrokerPortNo=%s\nBrokerSecurePortNo=8883\nGatewayPortNo=1884\n"+
				"MulticastIP=225.1.1.1\nMulticastPortNo=1885\nMulticastTTL=1\nPredefinedTopic=YES\nPredefinedTopicList=%s\n",
			brokerPort, mqtttest.WriteFile(t, "predefined.conf", "*,pre/defined,7\n"))))
		config := func(id string) snclient.Config {
			return snclient.Config{ClientID: id, RetryInterval: time.Second, Retries: 5}
		}

		d := s.dial(config("everything"))
		snExchangeEverything(s, d, 900)
		d.Close()

		s.mqtt.Send("door/1", 1, true, "open")
		sleeper := s.dial(config("sleeper"))
		sleeper.subscribe("door/1", 1)
		sleeper.inbox.Expect(t, "retained door/1=open")
		require.NoError(t, sleeper.Sleep(t.Context(), time.Minute))
		s.mqtt.Send("door/1", 1, false, "shut")
		sleeper.wakeFor("door/1=shut")
		require.NoError(t, sleeper.Reconnect(t.Context()))
		sleeper.publish("door/1", 1, "awake")
		sleeper.inbox.Expect(t, "retained door/1=open", "door/1=shut", "door/1=awake")

		// Paho does not loop its multicasts back, so they are heard at the wire's other end.
		testenv.Run(t, "ip", "address", "add", "198.18.0.2/24", "dev", "air")
		require.NoError(t, os.WriteFile("/proc/sys/net/ipv4/conf/all/accept_local", []byte("1"), 0))
		air, err := net.InterfaceByName("air")
		require.NoError(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
		defer cancel()
		found, err := snclient.Discover(ctx, netip.MustParseAddrPort("225.1.1.1:1885"), air)
		require.NoError(t, err)
		assert.Equal(t, snclient.Gateway{ID: 3, Address: netip.MustParseAddrPort("198.18.0.1:1884")}, found)
	})
}

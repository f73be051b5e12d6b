package dial

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/net/websocket"

	"github.com/priodex/priodex/internal/base/message"
	"github.com/priodex/priodex/internal/mqtt/packet"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var hello = packet.Connect{ClientID: "test", CleanStart: true, KeepAlive: 60}

func try(t *testing.T, config Config) (*Conn, error) {
	d, err := New(config)
	require.NoError(t, err)
	return d.Connect(t.Context(), hello)
}

// working connects, and shows that packets pass both ways.
func working(t *testing.T, config Config) *Conn {
	conn, err := try(t, config)
	require.NoError(t, err)
	defer conn.Disconnect()
	require.NoError(t, conn.Send(&packet.Pingreq{}))
	answer, err := packet.Read(conn.Reader, conn.Version, ReadBuffer)
	require.NoError(t, err)
	require.Equal(t, packet.PINGRESP, answer.Type())
	return conn
}

func TestAnnouncedLimitsTightenConfiguredOnes(t *testing.T) {
	t.Parallel()
	address := mqtttest.Mosquitto(t, "max_qos 1", "retain_available false", "max_packet_size 500", "max_keepalive 20").Address
	conn := working(t, Config{URL: address, Limits: Limits{Packet: 900, InFlight: 5}})
	assert.Equal(t, packet.V5, conn.Version)
	assert.Equal(t, Limits{MaxQoS: new(byte(1)), NoRetain: true, Packet: 500, InFlight: 5, Levels: mosquittoLevels}, conn.Limits)
	assert.Equal(t, 20*time.Second, conn.KeepAlive)
	assert.NotNil(t, conn.TCP)
}

func TestNATSIsSpokenToInMQTT311(t *testing.T) {
	t.Parallel()
	address := mqtttest.NATS(t)
	conn := working(t, Config{URL: address})
	assert.Equal(t, packet.V311, conn.Version)
	assert.True(t, conn.Limits.NoSubscriptionIDs)
	_, err := try(t, Config{URL: address, Limits: Limits{Version: Version5}})
	assert.ErrorContains(t, err, "unsupported protocol version")
}

func TestBrokerThatHangsUpOnMQTT5IsSoonNotOfferedIt(t *testing.T) {
	var offers atomic.Int32
	d, err := New(Config{Dial: func() (net.Conn, error) {
		near, far := net.Pipe()
		go func() {
			defer far.Close()
			if p, _ := packet.Read(bufio.NewReader(far), 0, 100); p.(*packet.Connect).Version == packet.V5 {
				offers.Add(1)
			} else {
				_, _ = far.Write(new(packet.Connack).Append(nil, packet.V311))
			}
		}()
		return near, nil
	}})
	require.NoError(t, err)
	for range 5 {
		conn, err := d.Connect(t.Context(), hello)
		require.NoError(t, err)
		assert.Equal(t, packet.V311, conn.Version)
	}
	assert.EqualValues(t, 2, offers.Load())
}

func TestTLSAndCredentials(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "mosquitto_passwd")
	pki, passwords := mqtttest.NewPKI(t), mqtttest.WriteFile(t, "passwords", "gateway:s3cret\n")
	testenv.Run(t, "mosquitto_passwd", "-U", passwords)
	address := mqtttest.Mosquitto(t, "cafile "+pki.CertFile, "certfile "+pki.CertFile, "keyfile "+pki.KeyFile,
		"require_certificate true", "password_file "+passwords, "allow_anonymous false").Address
	secure := &tls.Config{RootCAs: pki.Pool, Certificates: pki.Certificates}
	assert.NotNil(t, working(t, Config{URL: "mqtts://gateway:s3cret@" + address, TLS: secure}).TCP)

	for problem, config := range map[string]Config{
		"not authorized":    {URL: "mqtts://gateway:s3cret2@" + address, TLS: secure},
		"unknown authority": {URL: "mqtts://gateway:s3cret@" + address},
		"wants TLS":         {URL: "mqtt://gateway:s3cret@" + address},
	} {
		_, err := try(t, config)
		require.ErrorContains(t, err, problem)
		assert.NotContains(t, err.Error(), "s3cret")
	}
}

func TestUnixSocket(t *testing.T) {
	t.Parallel()
	socket := t.TempDir() + "/s"
	mqtttest.Mosquitto(t, "listener 0 "+socket)
	assert.Nil(t, working(t, Config{URL: "unix://" + socket}).TCP)
}

func TestWebSocket(t *testing.T) {
	t.Parallel()
	address, routes := mqtttest.Mosquitto(t).Address, http.NewServeMux()
	routes.Handle("/moved", http.RedirectHandler("/mqtt", http.StatusFound))
	routes.Handle("/mqtt", websocket.Server{Handler: func(ws *websocket.Conn) {
		ws.PayloadType = websocket.BinaryFrame
		conn, err := net.Dial("tcp", address)
		if assert.NoError(t, err) {
			defer conn.Close()
			go func() { _, _ = io.Copy(ws, conn) }()
			_, _ = io.Copy(conn, ws)
		}
	}})
	plain, secure := httptest.NewServer(routes), httptest.NewTLSServer(routes)
	defer plain.Close()
	defer secure.Close()
	assert.NotNil(t, working(t, Config{URL: "ws://" + plain.Listener.Addr().String() + "/mqtt"}).TCP)
	trust := secure.Client().Transport.(*http.Transport).TLSClientConfig
	assert.NotNil(t, working(t, Config{URL: "wss://" + secure.Listener.Addr().String() + "/mqtt", TLS: trust}).TCP)

	_, err := try(t, Config{URL: "ws://" + plain.Listener.Addr().String() + "/moved"})
	require.ErrorContains(t, err, "302")
	_, err = try(t, Config{URL: "wss://" + secure.Listener.Addr().String() + "/mqtt?signature=s3cret"})
	require.ErrorContains(t, err, "unknown authority")
	assert.NotContains(t, err.Error(), "s3cret")
}

// The connection ends at the moment when the wait for CONNACK is given up.
func TestGivingUpOnConnect(t *testing.T) {
	for range 500 {
		ctx, cancel := context.WithCancel(t.Context())
		d, err := New(Config{Dial: func() (net.Conn, error) {
			near, far := net.Pipe()
			go func() {
				_, _ = far.Read(make([]byte, 64))
				far.Close()
				cancel()
			}()
			return near, nil
		}})
		require.NoError(t, err)
		_, err = d.Connect(ctx, hello)
		require.Error(t, err)
		cancel()
	}
}

func TestBadSettings(t *testing.T) {
	for problem, config := range map[string]Config{
		"no host":                    {},
		`scheme "http"`:              {URL: "http://broker"},
		"malformed":                  {URL: "mqtt://u:s3cret%@host"},
		"preset: must be one of aws": {URL: "host", Limits: Limits{Preset: "aws"}},
		"max_qos":                    {URL: "host", Limits: Limits{MaxQoS: new(byte(3))}},
		"in_flight: cannot":          {URL: "host", Limits: Limits{InFlight: -1}},
		"version":                    {URL: "host", Limits: Limits{Version: "4"}},
	} {
		_, err := New(config)
		require.ErrorContains(t, err, problem)
		assert.NotContains(t, err.Error(), "s3cret")
	}
}

func TestPresets(t *testing.T) {
	d, err := New(Config{URL: "mqtts://abc-ats.iot.eu-west-1.amazonaws.com", Limits: Limits{Filters: 200}})
	require.NoError(t, err)
	limits := d.Limits()
	assert.Equal(t, []int{1, 100, 200}, []int{int(limits.QoS()), limits.PublishRate, limits.Filters})
	for _, test := range []struct {
		message.Message
		want packet.Reason
	}{
		{message.Message{Topic: "$aws/things/x/shadow/get", Payload: make([]byte, 128<<10)}, packet.Success},
		{message.Message{Topic: "1/2/3/4/5/6/7/8"}, packet.Success},
		{message.Message{Topic: "1/2/3/4/5/6/7/8/9"}, packet.TopicNameInvalid},
		{message.Message{Topic: strings.Repeat("x", 257)}, packet.TopicNameInvalid},
		{message.Message{Topic: "$SYS/x"}, packet.TopicNameInvalid},
		{message.Message{Topic: "a", Payload: make([]byte, 128<<10+1)}, packet.PacketTooLarge},
	} {
		var got packet.Reason
		if refusal, ok := errors.AsType[*packet.Error](limits.CheckPublish(test.Message, packet.V5)); ok {
			got = refusal.Reason
		}
		assert.Equal(t, test.want, got, test.Topic)
	}
}

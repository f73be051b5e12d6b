package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
	"github.com/eclipse/paho.mqtt.golang/packets"

	"github.com/priodex/priodex/internal/base/writebehind"
)

// keepAlive is what the broker is told. Our own patience is Config.Timeout.
const keepAlive = time.Minute

// endpoint opens connections to the broker.
type endpoint struct {
	Config
	keepSession bool
	url         *url.URL // without credentials; nil with Config.Dial
}

func (e *endpoint) parseURL() error {
	if e.Dial != nil {
		return nil
	}
	text := e.URL
	if !strings.Contains(text, "://") {
		text = "mqtt://" + text
	}
	u, err := url.Parse(text)
	if err != nil { // its text could quote a password
		return errors.New("the broker's URL is malformed: write it as mqtt://host:port, with special characters in a password escaped")
	}
	if u.User != nil {
		password, _ := u.User.Password()
		e.Username, e.Password = cmp.Or(e.Username, u.User.Username()), cmp.Or(e.Password, password)
		u.User = nil
	}
	port := ""
	switch u.Scheme {
	case "mqtt", "tcp":
		u.Scheme, port = "mqtt", "1883"
		if e.TLS != nil { // never fall back to clear text when TLS was asked for
			u.Scheme, port = "mqtts", "8883"
		}
	case "mqtts", "ssl", "tls":
		u.Scheme, port = "mqtts", "8883"
	case "ws", "wss", "unix":
		if e.TLS != nil && u.Scheme != "wss" {
			return fmt.Errorf("TLS settings were given, but the broker's URL has the scheme %s", u.Scheme)
		}
	default:
		return fmt.Errorf("the broker's URL has the scheme %q: use mqtt, mqtts, ws, wss or unix", u.Scheme)
	}
	if u.Scheme != "unix" && u.Hostname() == "" {
		return errors.New("the broker's URL names no host")
	}
	if port != "" && u.Port() == "" {
		u.Host = net.JoinHostPort(u.Hostname(), port)
	}
	e.url = u
	return nil
}

func (e *endpoint) name() string {
	if e.url == nil {
		return "in-process"
	}
	return e.url.String()
}

func (e *endpoint) dial(ctx context.Context) (conn net.Conn, err error) {
	dialer := &net.Dialer{Timeout: e.Timeout}
	switch {
	case e.Dial != nil:
		conn, err = e.Dial()
	case e.url.Scheme == "mqtt":
		conn, err = dialer.DialContext(ctx, "tcp", e.url.Host)
	case e.url.Scheme == "mqtts":
		conn, err = (&tls.Dialer{NetDialer: dialer, Config: e.TLS}).DialContext(ctx, "tcp", e.url.Host)
	case e.url.Scheme == "unix":
		conn, err = dialer.DialContext(ctx, "unix", e.url.Host+e.url.Path)
	default:
		conn, err = mqtt.NewWebsocket(e.url.String(), e.TLS, e.Timeout, nil, nil)
	}
	if err != nil {
		return nil, err
	}
	return writebehind.Wrap(conn, e.Timeout), nil
}

// connect opens an MQTT session, and reports whether the broker still had it.
// Its results have no names, since a return would change conn under the callback that closes it.
func (e *endpoint) connect(ctx context.Context, clientID string, clean bool) (net.Conn, bool, error) {
	conn, err := e.dial(ctx)
	if err != nil {
		return nil, false, err
	}
	hello := packets.NewControlPacket(packets.Connect).(*packets.ConnectPacket)
	hello.ClientIdentifier, hello.CleanSession, hello.Keepalive = clientID, clean, uint16(keepAlive.Seconds())
	hello.Username, hello.UsernameFlag = e.Username, e.Username != ""
	hello.Password, hello.PasswordFlag = []byte(e.Password), e.Username != "" && e.Password != ""

	ctx, cancel := context.WithTimeout(ctx, e.Timeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	code, resumed := mqtt.ConnectMQTT(conn, hello, 4)
	switch {
	case !stop():
		return nil, false, fmt.Errorf("no answer to CONNECT within %v", e.Timeout)
	case code == packets.Accepted:
		return conn, resumed, nil
	case code == packets.ErrNetworkError:
		err = errors.New("the connection ended before CONNACK; check whether the broker wants TLS or a client certificate")
	default:
		err = fmt.Errorf("CONNECT was refused with code %d (%w)", code, packets.ConnErrors[code])
	}
	conn.Close()
	return nil, false, err
}

// hangUp ends a session politely.
func hangUp(conn net.Conn) {
	_ = packets.NewControlPacket(packets.Disconnect).Write(conn) // it may be broken already
	conn.Close()
}

// forgetSession has the broker drop what it keeps under our client id.
func (e *endpoint) forgetSession(ctx context.Context) error {
	conn, _, err := e.connect(ctx, e.ClientID, true)
	if err == nil {
		hangUp(conn)
	}
	return err
}

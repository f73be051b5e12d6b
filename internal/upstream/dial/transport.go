package dial

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/coder/websocket"
)

// parseURL gives the URL one spelling, and moves its credentials to the configuration.
func parseURL(c *Config) (*url.URL, error) {
	text := c.URL
	if !strings.Contains(text, "://") {
		text = "mqtt://" + text
	}
	u, err := url.Parse(text)
	if err != nil { // its text could quote a password
		return nil, errors.New("the broker's URL is malformed: write it as mqtt://host:port, with special characters in a password escaped")
	}
	if u.User != nil {
		password, _ := u.User.Password()
		c.Username, c.Password = cmp.Or(c.Username, u.User.Username()), cmp.Or(c.Password, password)
		u.User = nil
	}
	port := ""
	switch u.Scheme {
	case "mqtt", "tcp":
		u.Scheme, port = "mqtt", "1883"
		if c.TLS != nil { // never fall back to clear text when TLS was asked for
			u.Scheme, port = "mqtts", "8883"
		}
	case "mqtts", "ssl", "tls":
		u.Scheme, port = "mqtts", "8883"
	case "ws", "wss", "unix":
		if c.TLS != nil && u.Scheme != "wss" {
			return nil, fmt.Errorf("TLS settings were given, but the broker's URL has the scheme %s", u.Scheme)
		}
	default:
		return nil, fmt.Errorf("the broker's URL has the scheme %q: use mqtt, mqtts, ws, wss or unix", u.Scheme)
	}
	if u.Scheme != "unix" && u.Hostname() == "" {
		return nil, errors.New("the broker's URL names no host")
	}
	if port != "" && u.Port() == "" {
		u.Host = net.JoinHostPort(u.Hostname(), port)
	}
	return u, nil
}

// open returns a connection on which nothing has been said yet.
func (d *Dialer) open(ctx context.Context) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, d.config.Timeout)
	defer cancel()
	var conn net.Conn
	var err error
	switch {
	case d.config.Dial != nil:
		conn, err = d.config.Dial()
	case d.url.Scheme == "mqtt":
		conn, err = d.openTCP(ctx, d.url.Host)
	case d.url.Scheme == "mqtts":
		conn, err = d.openTLS(ctx)
	case d.url.Scheme == "unix":
		conn, err = new(net.Dialer).DialContext(ctx, "unix", d.url.Host+d.url.Path)
	default:
		return d.openWebSocket(ctx)
	}
	if err != nil {
		return nil, err
	}
	socket := conn
	if secure, ok := conn.(*tls.Conn); ok {
		socket = secure.NetConn()
	}
	tcp, _ := socket.(*net.TCPConn)
	return &Conn{Conn: conn, TCP: tcp}, nil
}

func (d *Dialer) openTCP(ctx context.Context, address string) (net.Conn, error) {
	return (&net.Dialer{Timeout: d.config.ConnectTimeout}).DialContext(ctx, "tcp", address)
}

func (d *Dialer) openTLS(ctx context.Context) (net.Conn, error) {
	socket, err := d.openTCP(ctx, d.url.Host)
	if err != nil {
		return nil, err
	}
	config := cmp.Or(d.config.TLS.Clone(), new(tls.Config))
	config.ServerName = cmp.Or(config.ServerName, d.url.Hostname())
	conn := tls.Client(socket, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		socket.Close()
		return nil, err
	}
	return conn, nil
}

func (d *Dialer) openWebSocket(ctx context.Context) (*Conn, error) {
	var socket atomic.Pointer[net.TCPConn]
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, TLSClientConfig: d.config.TLS,
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			conn, err := d.openTCP(ctx, address)
			if err == nil {
				socket.Store(conn.(*net.TCPConn))
			}
			return conn, err
		},
	}
	defer transport.CloseIdleConnections()
	// A redirect would take the password to another host, or into clear text.
	client := &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	//nolint:bodyclose // the library owns the body
	ws, _, err := websocket.Dial(ctx, d.url.String(), &websocket.DialOptions{HTTPClient: client, Subprotocols: []string{"mqtt"}})
	if quoting, ok := errors.AsType[*url.Error](err); ok { // its text has the whole URL
		err = quoting.Err
	}
	if err != nil {
		return nil, err
	}
	return &Conn{Conn: webSocket{websocket.NetConn(context.Background(), ws, websocket.MessageBinary), socket.Load()}, TCP: socket.Load()}, nil
}

type webSocket struct {
	net.Conn
	socket *net.TCPConn
}

// Close skips the closing handshake, which waits for seconds on a dead link.
func (w webSocket) Close() error {
	err := w.socket.Close()
	_ = w.Conn.Close() // frees its goroutine
	return err
}

package sdn

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/priodex/priodex/internal/base/hostport"
	"github.com/priodex/priodex/sdn/internal/openflow"
)

const (
	maxConnections = 1024
	redial         = 250 * time.Millisecond
	dialTimeout    = 2 * time.Second
	// rivalPatience is how long a connection has to show that it is alive when another claims its datapath id.
	rivalPatience = time.Second
)

func (c *Controller) listen() (err error) {
	secured := c.settings.TLS != TLS{}
	if secured {
		if _, err := c.settings.TLS.load(); err != nil {
			return err
		}
	}
	if c.settings.Listen == ListenOff {
		return nil
	}
	if c.listener, err = net.Listen("tcp", c.settings.Listen); err != nil {
		return fmt.Errorf("listening for switches: %w", err)
	}
	if host, _ := hostport.Host(c.settings.Listen); !secured && !hostport.IsLoopback(host) {
		c.log.Warn("without TLS, any host that knows a datapath id can pose as that switch", "listen", c.settings.Listen)
	}
	return nil
}

func (c *Controller) accept(ctx context.Context) {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	sessions.Go(func() {
		<-ctx.Done()
		c.listener.Close()
	})
	slots := make(chan struct{}, maxConnections)
	for ctx.Err() == nil {
		socket, err := c.listener.Accept()
		if err != nil {
			c.logStranger(ctx, c.settings.Listen, err)
			pause(ctx, redial)
			continue
		}
		select {
		case slots <- struct{}{}:
			sessions.Go(func() {
				c.logStranger(ctx, socket.RemoteAddr().String(), c.serve(ctx, socket, tls.Server))
				<-slots
			})
		default:
			socket.Close()
			c.logStranger(ctx, socket.RemoteAddr().String(), fmt.Errorf("%d connections are open already", maxConnections))
		}
	}
}

func (c *Controller) dial(ctx context.Context, address string) {
	dialer := net.Dialer{Timeout: dialTimeout}
	network, rest := splitNetwork(address)
	for reported := false; ctx.Err() == nil; pause(ctx, redial) {
		socket, err := dialer.DialContext(ctx, network, rest)
		c.noteDial(address, err)
		if err == nil {
			err = c.serve(ctx, socket, tls.Client)
			c.noteDial(address, err)
		}
		if err != nil && !reported && ctx.Err() == nil {
			c.log.Warn("cannot reach a switch; trying on", "address", address, "error", err)
		}
		reported = err != nil
	}
}

func (c *Controller) noteDial(address string, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dialErrors[address] = err
}

func (c *Controller) logStranger(ctx context.Context, address string, err error) {
	if err != nil && ctx.Err() == nil {
		c.strangers.Do(func() { c.log.Warn("turned an OpenFlow connection away", "address", address, "error", err) })
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// serve runs a connection to its end. It returns an error only if the peer never became one of our switches.
func (c *Controller) serve(ctx context.Context, socket net.Conn, secure func(net.Conn, *tls.Config) *tls.Conn) error {
	if _, tcp := socket.(*net.TCPConn); tcp && c.settings.TLS != (TLS{}) {
		config, err := c.settings.TLS.load()
		if err != nil {
			socket.Close()
			return err
		}
		socket = secure(socket, config)
	}
	conn, err := openflow.Open(ctx, socket, time.Duration(c.settings.Keepalive))
	if err != nil {
		return err
	}
	defer conn.Close()
	features, err := conn.Features()
	if err != nil {
		return err
	}
	id := dpid(features.DPID)
	if !c.settings.allows(id) {
		return fmt.Errorf("datapath id %v is not in allowed_dpids", id)
	}
	s := &session{controller: c, log: c.log.With("dpid", id.String()), address: socket.RemoteAddr().String()}
	s.reconciler = reconciler{conn: conn, settings: c.settings, generation: c.generation, renewal: c.renewal, report: s.setCounters, anyRegister: c.anyRegister}
	if s.abilities, err = probe(conn, features, c.settings); err != nil {
		return err
	}
	if err := c.register(id, s); err != nil {
		return err
	}
	s.log.Info("switch connected", "address", s.address, "description", s.abilities.description, "bundles", s.abilities.bundles)
	s.run()
	if ctx.Err() == nil {
		s.log.Warn("switch disconnected; its rules stay", "error", conn.Err())
	}
	c.update(func() {
		if s.record.session == s {
			s.record.session, s.record.lost = nil, conn.Err()
			c.forget()
		}
	})
	return nil
}

func (s Settings) allows(id dpid) bool {
	return len(s.AllowedDPIDs) == 0 || slices.ContainsFunc(s.AllowedDPIDs, func(text string) bool {
		allowed, err := parseDPID(text)
		return err == nil && allowed == id
	})
}

// register makes s the session of its switch, unless that has one which still answers.
func (c *Controller) register(id dpid, s *session) error {
	var silent *session
	for {
		var rival *session
		c.update(func() {
			if c.switches[id] == nil {
				c.switches[id] = &switchRecord{}
			}
			record := c.switches[id]
			if record.session == nil || record.session == silent {
				record.session, s.record = s, record
			} else {
				rival = record.session
			}
		})
		if rival == nil {
			return nil
		}
		if rival.conn.Alive(rivalPatience) {
			return fmt.Errorf("switch %v is connected already, from %s", id, rival.address)
		}
		rival.conn.Close()
		silent = rival
	}
}

// load returns the configuration for either end. A switch is known by the
// authority that signed it, since switches' certificates seldom name a host or a usage.
func (t TLS) load() (*tls.Config, error) {
	certificate, err := tls.LoadX509KeyPair(t.Cert, t.Key)
	if err != nil {
		return nil, fmt.Errorf("OpenFlow tls.cert and tls.key: %w", err)
	}
	pem, err := os.ReadFile(t.CA)
	if err != nil {
		return nil, fmt.Errorf("OpenFlow tls.ca: %w", err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("OpenFlow tls.ca: %s holds no PEM certificate", t.CA)
	}
	return &tls.Config{
		Certificates:           []tls.Certificate{certificate},
		SessionTicketsDisabled: true,
		ClientAuth:             tls.RequireAnyClientCert,
		InsecureSkipVerify:     true, // VerifyConnection does it, without the host name
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 {
				return errors.New("the switch showed no certificate")
			}
			intermediates := x509.NewCertPool()
			for _, certificate := range state.PeerCertificates[1:] {
				intermediates.AddCert(certificate)
			}
			_, err := state.PeerCertificates[0].Verify(x509.VerifyOptions{
				Roots: authorities, Intermediates: intermediates, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
			})
			return err
		},
	}, nil
}

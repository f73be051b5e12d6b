//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/pprof"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/messaging"
	"github.com/priodex/priodex/mqttsn/gateway"
)

// The namespace is empty, so the usual ports are free.
const (
	brokerAddress   = "127.0.0.1:1883"
	embeddedAddress = "127.0.0.1:1886"
	gatewayPort     = 1884
	patience        = 10 * time.Second
)

// isolate reports whether this process is in its own namespaces. If not, it runs a copy there, to its end.
func isolate(ctx context.Context) (inside bool, err error) {
	const marker = "PRIODEX_BENCH_ISOLATED"
	if os.Getenv(marker) != "" {
		return true, setUpLoopback()
	}
	command := exec.CommandContext(ctx, "/proc/self/exe", os.Args[1:]...)
	command.Env, command.Stdout, command.Stderr = append(os.Environ(), marker+"=1"), os.Stdout, os.Stderr
	command.Cancel = func() error { return command.Process.Signal(syscall.SIGTERM) }
	command.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWPID | syscall.CLONE_NEWIPC}
	if err := command.Run(); errors.Is(err, os.ErrPermission) {
		return false, errors.New("run as root: the namespaces and the receivers' buffers need it")
	} else if err != nil {
		return false, err
	}
	return false, nil
}

func setUpLoopback() error {
	lo, err := netlink.LinkByName("lo")
	if err != nil {
		return err
	}
	multicast := &net.IPNet{IP: net.IPv4(224, 0, 0, 0), Mask: net.CIDRMask(4, 32)} // Paho will not start without
	return errors.Join(netlink.LinkSetUp(lo), netlink.RouteAdd(&netlink.Route{LinkIndex: lo.Attrs().Index, Dst: multicast}))
}

type process struct {
	*exec.Cmd
	stderr bytes.Buffer
}

// start runs a program with its standard output, where Paho logs each packet, discarded.
func start(program string, args ...string) (*process, error) {
	p := &process{Cmd: exec.Command(program, args...)}
	p.Stderr = &p.stderr
	return p, p.Start()
}

func (p *process) stop() {
	_ = p.Process.Signal(syscall.SIGTERM) // it may have ended
	defer time.AfterFunc(time.Second, func() { _ = p.Process.Kill() }).Stop()
	_ = p.Wait()
}

func (p *process) complaint() error {
	p.stop()
	return fmt.Errorf("%s said %q", filepath.Base(p.Path), &p.stderr)
}

func startMosquitto(dir string) (*process, error) {
	path := filepath.Join(dir, "mosquitto.conf")
	err := os.WriteFile(path, []byte("listener 1883 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 100000\n"), 0o600)
	if err != nil {
		return nil, err
	}
	p, err := start("mosquitto", "-c", path)
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if conn, err := net.Dial("tcp", brokerAddress); err == nil {
			return p, conn.Close()
		}
	}
	return nil, p.complaint()
}

func (m *measure) startGateway(dir, subject string, subscribers int) (*process, error) {
	if subject == "baseline" {
		return start(m.Baseline, "gateway", "--paced")
	}
	if subject != "paho" {
		return start("/proc/self/exe", "gateway", fmt.Sprint("--paced=", subject != "priodex"), fmt.Sprint("--adaptive=", subject == "adaptive" || subject == "embedded"),
			fmt.Sprint("--embedded=", subject == "embedded"), "--profile="+m.Profile)
	}
	// Paho's queue holds the product of the two limits, in 16 bits. It gets the most that it can have.
	clients := subscribers + 10
	settings := fmt.Sprintf("GatewayID=1\nGatewayName=paho\nKeepAlive=900\nBrokerName=127.0.0.1\nBrokerPortNo=1883\nBrokerSecurePortNo=8883\n"+
		"GatewayPortNo=%d\nMulticastIP=225.1.1.1\nMulticastPortNo=1885\nMulticastTTL=0\nMaxNumberOfClients=%d\nMaxInflightMsgs=%d\n",
		gatewayPort, clients, 60_000/clients)
	path := filepath.Join(dir, "gateway.conf")
	if err := os.WriteFile(path, []byte(settings), 0o600); err != nil {
		return nil, err
	}
	return start(m.Paho, "-f", path)
}

// serveGateway is this project's gateway in a process of its own, as its peer is.
type serveGateway struct {
	Paced, Adaptive, Classes, Embedded bool
	Profile                            string
}

func brokerOf(subject string) string {
	if subject == "embedded" {
		return embeddedAddress
	}
	return brokerAddress
}

func (s *serveGateway) listen() (g *gateway.Gateway, run func(context.Context) error, err error) {
	address := fmt.Sprint("127.0.0.1:", gatewayPort)
	if !s.Embedded {
		g, err = gateway.Listen(gateway.Config{Address: address, Broker: gateway.BrokerConfig{URL: brokerAddress}, Logger: slog.Default()})
		return g, g.Run, err
	}
	file, err := config.Load("", func(f *config.File) { f.Listen.MQTT, f.Listen.MQTTSN = embeddedAddress, address })
	if err != nil {
		return nil, nil, err
	}
	all, err := messaging.Listen(file, "", slog.Default())
	if err != nil {
		return nil, nil, err
	}
	return all.Gateway, all.Run, nil
}

func (s *serveGateway) Run(ctx context.Context) error {
	g, run, err := s.listen()
	if err == nil && s.Paced {
		// The link is wide enough that the pacer's work is the limit, not its bandwidth.
		err = g.Apply(gateway.Policy{Adaptive: s.Adaptive, Links: []gateway.Link{{Name: "wide", Bandwidth: 10e9, Overhead: 49, Buffer: 100_000, Classes: 7, DefaultClass: 3}}})
	}
	if err == nil && s.Classes {
		err = g.Apply(twoClasses())
	}
	if err != nil {
		return err
	}
	go reportHealth(g)
	if s.Profile != "" {
		file, err := os.Create(s.Profile)
		if err != nil {
			return err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	return run(ctx)
}

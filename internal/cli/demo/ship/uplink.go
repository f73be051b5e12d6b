package ship

import (
	"io"
	"net"
	"sync"
)

// uplink relays TCP to the shore. While it is down it passes nothing on, and tells neither end.
type uplink struct {
	net.Listener
	shore   string
	running sync.WaitGroup

	mu sync.Mutex
	// paths are the connections that carry bytes. There are none while the map is nil.
	paths map[net.Conn]bool
}

func openUplink(shore string) (*uplink, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	u := &uplink{Listener: listener, shore: shore, paths: map[net.Conn]bool{}}
	u.running.Go(func() {
		for ship, err := u.Accept(); err == nil; ship, err = u.Accept() {
			u.running.Go(func() { u.relay(ship) })
		}
	})
	return u, nil
}

func (u *uplink) set(up bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.paths = nil; up {
		u.paths = map[net.Conn]bool{}
	}
}

func (u *uplink) relay(ship net.Conn) {
	defer ship.Close()
	u.mu.Lock()
	paths := u.paths
	if paths != nil {
		paths[ship] = true
	}
	u.mu.Unlock()
	if paths == nil {
		return
	}
	shore, err := net.Dial("tcp", u.shore)
	if err != nil {
		return
	}
	defer shore.Close()
	u.running.Go(func() { _, _ = io.Copy(path{u, ship, ship}, shore) }) // the ship notices the end by itself
	_, _ = io.Copy(path{u, ship, shore}, ship)
}

// path writes to one end of the ship's connection, unless an outage has broken that.
type path struct {
	*uplink
	ship, to net.Conn
}

func (p path) Write(data []byte) (int, error) {
	p.mu.Lock()
	whole := p.paths[p.ship]
	p.mu.Unlock()
	if !whole {
		return len(data), nil
	}
	return p.to.Write(data)
}

// close waits for the ship to have hung up.
func (u *uplink) close() error {
	err := u.Close()
	u.running.Wait()
	return err
}

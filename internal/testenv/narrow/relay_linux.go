package narrow

import (
	"bytes"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// relay carries frames one way between two tap devices. It stands in for netem, which not every kernel has.
type relay struct {
	delay  time.Duration
	loss   float64
	random *rand.Rand
	buffer int

	mu sync.Mutex
	// rate is in bytes a second, and 0 for no limit. free is when the last queued frame has left.
	rate float64
	free time.Time
}

type frame struct {
	data []byte
	due  time.Time
}

// joinByRelay returns the direction from near to far.
func joinByRelay(t testing.TB, near, far *Host, options Options) *relay {
	taps := []*os.File{near.openTap(), far.openTap()}
	var relays []*relay
	var running sync.WaitGroup
	for i := range taps {
		r := &relay{delay: options.RoundTrip / 2, loss: options.Loss, random: rand.New(rand.NewPCG(options.Seed, uint64(i)))}
		relays = append(relays, r)
		travelling := make(chan frame, 1<<15)
		running.Go(func() { r.read(taps[i], travelling) })
		running.Go(func() {
			for f := range travelling {
				time.Sleep(time.Until(f.due))
				_, _ = taps[1-i].Write(f.data) // a device that is down loses the frame
			}
		})
	}
	t.Cleanup(func() {
		taps[0].Close()
		taps[1].Close()
		running.Wait()
	})
	return relays[0]
}

func (h *Host) openTap() *os.File {
	var fd int
	var err error
	h.Do(func() { fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0) })
	require.NoError(h.t, err)
	request, err := unix.NewIfreq(device)
	require.NoError(h.t, err)
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	require.NoError(h.t, unix.IoctlIfreq(fd, unix.TUNSETIFF, request))
	return os.NewFile(uintptr(fd), device)
}

func (r *relay) read(tap *os.File, travelling chan<- frame) {
	defer close(travelling)
	for buffer := make([]byte, 1<<16); ; {
		n, err := tap.Read(buffer)
		if err != nil {
			return
		}
		if sent, fits := r.queue(n); fits && r.random.Float64() >= r.loss {
			travelling <- frame{bytes.Clone(buffer[:n]), sent.Add(r.delay)}
		}
	}
}

func (r *relay) queue(size int) (sent time.Time, fits bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	if r.rate == 0 {
		return now, true
	}
	wait := max(r.free.Sub(now), 0).Seconds() + float64(size)/r.rate
	if wait*r.rate > float64(r.buffer) {
		return now, false
	}
	r.free = now.Add(time.Duration(wait * float64(time.Second)))
	return r.free, true
}

func (r *relay) setRate(bits float64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rate = bits / 8
}

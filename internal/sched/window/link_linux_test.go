package window

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv/narrow"
)

const record = 100

// flood is a writer that always has more, across a real link. Each record holds the time of its writing.
type flood struct {
	link      *narrow.Link
	near, far net.Conn
	window    *Window
	reads     int
}

func newFlood(t testing.TB, options narrow.Options) *flood {
	f := &flood{link: narrow.New(t, options)}
	listener := f.link.Near.Listen(f.link.Near.IP + ":0")
	var err error
	f.far, err = f.link.Far.Dial("tcp", listener.Addr().String())
	require.NoError(t, err)
	f.near, err = listener.Accept()
	require.NoError(t, err)
	t.Cleanup(func() { f.near.Close(); f.far.Close() })
	read := reader(f.near)
	f.window = newWindow(func() (counters, bool) { f.reads++; return read() })
	return f
}

// run returns the bytes a second and the sorted delays of what arrived after warmUp.
func (f *flood) run(warmUp, length time.Duration) (rate float64, delays []time.Duration) {
	start := time.Now()
	_ = f.far.SetReadDeadline(start.Add(length))
	_ = f.near.SetWriteDeadline(start.Add(length))
	var writing sync.WaitGroup
	defer writing.Wait()
	writing.Go(func() {
		for buffer := make([]byte, 640*record); time.Since(start) < length; {
			room, retry := f.window.Room(time.Now())
			if room == 0 {
				time.Sleep(retry)
				continue
			}
			size := min((room+record-1)/record*record, len(buffer))
			for at, stamp := 0, uint64(time.Since(start)); at < size; at += record {
				binary.BigEndian.PutUint64(buffer[at:], stamp)
			}
			n, _ := f.near.Write(buffer[:size])
			f.window.Wrote(time.Now(), n)
		}
	})
	for in, buffer := bufio.NewReaderSize(f.far, 1<<16), make([]byte, record); ; {
		if _, err := io.ReadFull(in, buffer); err != nil {
			slices.Sort(delays)
			return float64(len(delays)*record) / (length - warmUp).Seconds(), delays
		}
		if now := time.Since(start); now > warmUp {
			delays = append(delays, now-time.Duration(binary.BigEndian.Uint64(buffer)))
		}
	}
}

func TestRealLinkStaysFullWithAShortQueue(t *testing.T) {
	for _, congestion := range []string{"cubic", "bbr"} {
		t.Run(congestion, func(t *testing.T) {
			t.Parallel()
			f := newFlood(t, narrow.Options{Congestion: congestion, Modem: true})
			rate, delays := f.run(time.Second, 4*time.Second)
			assert.Greater(t, rate, 0.6*16000)
			assert.Less(t, delays[len(delays)/2], 300*time.Millisecond, "TCP alone would fill the buffer of 2 s")
			assert.Positive(t, f.window.Rate())
		})
	}
}

// BenchmarkPaths floods each kind of path for 30 s, all at once.
func BenchmarkPaths(b *testing.B) {
	const length, far = 30 * time.Second, 600 * time.Millisecond
	var runs []func() string
	for _, options := range []narrow.Options{
		{Rate: 128e3}, {Rate: 128e3, Modem: true}, {Rate: 32e3}, {Rate: 9600, Modem: true},
		{Rate: 2e6, Modem: true, RoundTrip: 60 * time.Millisecond},
		{Rate: 128e3, RoundTrip: far}, {Rate: 128e3, RoundTrip: far, Loss: 0.01},
		{Rate: 128e3, RoundTrip: far, Modem: true}, {Rate: 2e6, RoundTrip: far, Modem: true},
	} {
		for _, congestion := range []string{"cubic", "bbr"} {
			options := options
			options.Congestion = congestion
			f := newFlood(b, options)
			runs = append(runs, func() string {
				rate, delays := f.run(2*time.Second, length)
				delay := func(percent int) int64 {
					return (delays[(len(delays)-1)*percent/100] - options.RoundTrip/2).Milliseconds()
				}
				return fmt.Sprintf("%+v: payload %.0f%% of the link, measured %.0f%%; queue p50 %d, p90 %d, p99 %d ms; %.0f reads/s",
					options, 800*rate/options.Rate, 800*f.window.Rate()/options.Rate, delay(50), delay(90), delay(99), float64(f.reads)/length.Seconds())
			})
		}
	}
	lines := make([]string, len(runs))
	var running sync.WaitGroup
	for i, run := range runs {
		running.Go(func() { lines[i] = run() })
	}
	running.Wait()
	for _, line := range lines {
		fmt.Println(line)
	}
}

package testenv

import (
	"bytes"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Patience is how long a test waits for a condition before it fails.
const Patience = 30 * time.Second

// Root returns the top of the checkout.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

var built sync.Map // command name → func() ([]byte, error)

// Binary builds one of the project's commands, once for each test process, and returns its path.
func Binary(t testing.TB, name string) string {
	t.Helper()
	if InGuest() {
		return filepath.Join(guestShare, "bin", name)
	}
	path := filepath.Join(Root(), "bin", name)
	build, _ := built.LoadOrStore(name, sync.OnceValues(func() ([]byte, error) {
		command := exec.Command("go", "build", "-o", path, "./cmd/"+name)
		command.Dir = Root()
		return command.CombinedOutput()
	}))
	output, err := build.(func() ([]byte, error))()
	require.NoError(t, err, "%s", output)
	return path
}

// Run runs a program to its end, fails the test if it fails, and returns its standard output.
func Run(t testing.TB, program string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	command := exec.Command(program, args...)
	command.Stderr = &stderr
	output, err := command.Output()
	require.NoError(t, err, "%s %q\n%s%s", program, args, output, &stderr)
	return string(output)
}

// Process is a program running beside a test.
type Process struct {
	*os.Process
	Stdout, Stderr Output
	// Exited is closed when the program has ended, and Err then holds how.
	Exited chan struct{}
	Err    error
}

// Start runs a program until the test ends, and shows its log if the test fails.
func Start(t testing.TB, program string, args ...string) *Process {
	t.Helper()
	p := &Process{Exited: make(chan struct{})}
	command := exec.Command(program, args...)
	command.Stdout, command.Stderr, command.WaitDelay = &p.Stdout, &p.Stderr, time.Second
	require.NoError(t, command.Start())
	p.Process = command.Process
	go func() {
		p.Err = command.Wait()
		close(p.Exited)
	}()
	t.Cleanup(func() {
		p.Stop()
		if log := p.Stderr.String(); t.Failed() && log != "" {
			t.Logf("%s:\n%s", filepath.Base(program), log[max(0, len(log)-4000):])
		}
	})
	return p
}

// Stop asks the program to end, kills it if it lingers, and waits for it.
func (p *Process) Stop() {
	_ = p.Signal(syscall.SIGTERM) // fails only when it has ended already
	select {
	case <-p.Exited:
	case <-time.After(5 * time.Second):
		_ = p.Kill()
		<-p.Exited
	}
}

// Output collects what a process prints.
type Output struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *Output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// Await waits until the output contains text.
func (o *Output) Await(t testing.TB, text string) {
	t.Helper()
	Await(t, "output containing "+text, func() bool { return strings.Contains(o.String(), text) })
}

// Await waits until done reports true, and fails the test after Patience.
func Await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// FreeAddress returns a loopback host:port on which nothing listens for TCP.
func FreeAddress(t testing.TB) string {
	t.Helper()
	// A process that is being started has copies of our sockets, and would keep the port a moment longer.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	return listener.Addr().String()
}

// AwaitListener waits until a TCP address accepts connections.
func AwaitListener(t testing.TB, address string) {
	t.Helper()
	Await(t, "a listener on "+address, func() bool {
		conn, err := net.Dial("tcp", address)
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
}

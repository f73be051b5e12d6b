// Package etcd runs a real etcd on loopback for tests.
package etcd

import (
	"fmt"
	"strings"
	"testing"

	"github.com/priodex/priodex/internal/testenv"
)

// Member is one running etcd.
type Member struct {
	*testenv.Process
	// Address is the host:port for clients.
	Address string
}

// Start runs a cluster until the test ends, and waits for it to serve. Flags go
// to every member; with --cert-file, clients must use TLS.
func Start(t testing.TB, size int, flags ...string) []Member {
	t.Helper()
	testenv.Need(t, "etcd")
	scheme := "http://"
	if strings.Contains(strings.Join(flags, " "), "--cert-file") {
		scheme = "https://"
	}
	members, peers, initial := make([]Member, size), make([]string, size), make([]string, size)
	for i := range members {
		peers[i] = "http://" + testenv.FreeAddress(t)
		initial[i] = fmt.Sprintf("m%d=%s", i, peers[i])
	}
	for i := range members {
		address := testenv.FreeAddress(t)
		members[i] = Member{Address: address, Process: testenv.Start(t, "etcd", append([]string{
			fmt.Sprintf("--name=m%d", i), "--data-dir=" + t.TempDir(), "--initial-cluster=" + strings.Join(initial, ","),
			"--listen-peer-urls=" + peers[i], "--initial-advertise-peer-urls=" + peers[i],
			"--listen-client-urls=" + scheme + address, "--advertise-client-urls=" + scheme + address,
		}, flags...)...)}
		// A polite stop waits for peers that are gone.
		t.Cleanup(func() { _ = members[i].Kill() })
	}
	for _, member := range members {
		member.Stderr.Await(t, "ready to serve client requests")
	}
	return members
}

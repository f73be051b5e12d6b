//go:build !linux

package mqtt

import "syscall"

// poller exists only on Linux. Elsewhere every connection keeps its reader.
type poller struct{}

func newPoller() *poller                                  { return nil }
func (*poller) watch(syscall.RawConn, bool) (int32, bool) { return 0, false }
func (*poller) run(func([]int32))                         {}
func (*poller) close()                                    {}

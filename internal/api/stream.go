package api

import (
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/priodex/priodex/internal/coordinator"
)

const (
	keepAliveEvery = 15 * time.Second
	// streamPause is the least time between two looks at the plan by one
	// stream. Plans that come faster are skipped, so nothing queues for a slow reader.
	streamPause = 250 * time.Millisecond
	// lookSpacing lengthens that pause when streams are many, so that all together look 2,500 times a second.
	lookSpacing = 400 * time.Microsecond
)

// A stream is an answer of server-sent events.
type stream struct {
	body    *bodyWriter
	control *http.ResponseController
	// wake asks for another look when it fires.
	wake  *time.Timer
	wrote time.Time
	err   error
}

// send returns the bytes that the event took on the wire.
func (s *stream) send(event string, data any) int {
	encoded, _ := json.Marshal(data) // plans hold only finite numbers
	return s.write(fmt.Appendf(nil, "event: %s\ndata: %s\n\n", event, encoded))
}

func (s *stream) write(text []byte) int {
	s.wrote = time.Now()
	_ = s.control.SetWriteDeadline(s.wrote.Add(writeTimeout))
	size := s.body.write(text)
	s.err = s.control.Flush()
	return size
}

// stream calls look at once, on each new plan, and whenever look has set
// wake, until look returns false or the caller, the term or the caller's token ends.
func (c *call) stream(look func(*coordinator.View, *stream) bool) {
	c.w.Header().Set("Content-Type", string(eventStream))
	c.w.Header().Set("Cache-Control", "no-store")
	c.w.Header().Set("X-Accel-Buffering", "no")
	c.detach(func() { c.follow(look) })
}

func (c *call) follow(look func(*coordinator.View, *stream) bool) {
	c.server.streams.Add(1)
	defer c.server.streams.Add(-1)
	s := &stream{
		body: newBodyWriter(c.w, c.Request), control: http.NewResponseController(c.w), wake: time.NewTimer(keepAliveEvery), wrote: time.Now(),
	}
	defer s.body.end()
	for c.stillAdmitted() {
		view := c.term.View()
		replaced := view.Replaced()
		if time.Since(s.wrote) >= keepAliveEvery {
			s.write([]byte(":\n\n"))
		}
		s.wake.Reset(time.Until(s.wrote.Add(keepAliveEvery)))
		if !look(view, s) || s.err != nil {
			return
		}
		rested := time.Now().Add(min(max(streamPause, time.Duration(c.server.streams.Load())*lookSpacing), keepAliveEvery))
		newPlan, open := c.await(replaced, s.wake.C)
		if newPlan {
			s.wake.Reset(time.Until(rested))
			_, open = c.await(nil, s.wake.C)
		}
		if !open {
			return
		}
	}
}

func (c *call) await(replaced <-chan struct{}, wake <-chan time.Time) (newPlan, open bool) {
	select {
	case <-replaced:
		return true, true
	case <-wake:
		return false, true
	case <-c.Context().Done():
	case <-c.term.Stopped():
	case <-c.server.closing.Done():
	}
	return false, false
}

// stillAdmitted ends the streams of a token that a reload has taken away.
func (c *call) stillAdmitted() bool {
	rules := c.server.rules.Load()
	if rules == c.rules {
		return true
	}
	c.rules = rules
	caller, err := rules.guard.Admit(c.Request, c.caller.Address)
	return err == nil && caller.Role == c.caller.Role
}

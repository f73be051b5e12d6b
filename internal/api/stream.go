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
)

type sender func(event string, data any)

// stream answers with server-sent events. It calls look at once, on each new
// plan, and at every tick, until look returns false or the caller, the term or
// the caller's token ends.
func (c *call) stream(tick time.Duration, look func(*coordinator.View, sender) bool) {
	c.w.Header().Set("Content-Type", string(eventStream))
	c.w.Header().Set("Cache-Control", "no-store")
	c.w.Header().Set("X-Accel-Buffering", "no")
	control, unflushed := http.NewResponseController(c.w), false
	write := func(format string, args ...any) {
		_ = control.SetWriteDeadline(time.Now().Add(writeTimeout + tick))
		fmt.Fprintf(c.w, format, args...)
		unflushed = true
	}
	send := func(event string, data any) {
		encoded, _ := json.Marshal(data) // plans hold only finite numbers
		write("event: %s\ndata: %s\n\n", event, encoded)
	}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for c.stillAdmitted() {
		view := c.term.View()
		replaced := view.Replaced()
		if !look(view, send) || unflushed && control.Flush() != nil {
			return
		}
		unflushed = false
		rested := time.Now().Add(streamPause)
		select {
		case <-replaced:
			time.Sleep(time.Until(rested))
		case <-ticker.C:
			write(":\n\n")
		case <-c.Context().Done():
			return
		case <-c.term.Stopped():
			return
		case <-c.server.closing.Done():
			return
		}
	}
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

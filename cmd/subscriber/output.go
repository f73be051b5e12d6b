package main

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/priodex/priodex/client"
)

// appendText writes "TOPIC PAYLOAD", and quotes whatever could be misread or drive a terminal.
func appendText(line []byte, event client.Event) []byte {
	field := func(text string, ambiguous bool) {
		if ambiguous || strings.HasPrefix(text, `"`) || !utf8.ValidString(text) || strings.ContainsFunc(text, unprintable) {
			line = strconv.AppendQuote(line, text)
		} else {
			line = append(line, text...)
		}
	}
	const mark = " (recovered)"
	field(event.Topic, strings.Contains(event.Topic, " "))
	line = append(line, ' ')
	field(string(event.Payload), strings.HasSuffix(" "+string(event.Payload), mark))
	if event.Recovered {
		line = append(line, mark...)
	}
	return append(line, '\n')
}

func unprintable(r rune) bool { return !unicode.IsPrint(r) }

type jsonEvent struct {
	Topic string `json:"topic"`
	// Payload is a string, or else bytes in base64, and Encoding then says so.
	Payload   any       `json:"payload"`
	Encoding  string    `json:"encoding,omitempty"`
	Recovered bool      `json:"recovered"`
	Retained  bool      `json:"retained,omitempty"`
	Time      time.Time `json:"time"`
	UnixNS    int64     `json:"unix_ns"`
}

func appendJSON(line []byte, event client.Event) []byte {
	out := jsonEvent{Topic: event.Topic, Payload: string(event.Payload), Recovered: event.Recovered,
		Retained: event.Retained, Time: event.Received.UTC(), UnixNS: event.Received.UnixNano()}
	if !utf8.Valid(event.Payload) {
		out.Payload, out.Encoding = event.Payload, "base64"
	}
	encoded, _ := json.Marshal(out) // these types cannot fail
	// JSON allows controls from DEL upwards, which some terminals obey.
	for _, r := range string(encoded) {
		if !unprintable(r) {
			line = utf8.AppendRune(line, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			line = fmt.Appendf(line, `\u%04x`, unit)
		}
	}
	return append(line, '\n')
}

// maxLogged bounds the subscriptions that the log lists one by one.
const maxLogged = 20

func logAssignment(assignment client.Assignment) {
	for _, outcome := range assignment.Subscriptions[:min(len(assignment.Subscriptions), maxLogged)] {
		facts := []any{"topic", outcome.Topic, "priority", outcome.Priority, "success_rate", fmt.Sprintf("%.3f", outcome.SuccessRate)}
		if outcome.DelayMS != nil {
			facts = append(facts, "delay_ms", fmt.Sprintf("%.2f", *outcome.DelayMS))
		}
		slog.Info("planned", facts...)
	}
	if assignment.Pending != "" {
		slog.Warn("the plan is not in force yet", "awaiting", assignment.Pending)
	}
	slog.Info("subscribed", "gateway", assignment.Gateway, "subscriptions", len(assignment.Subscriptions))
}

func logGap(gap client.Gap) {
	count := "unknown"
	if gap.Count > 0 {
		count = strconv.FormatUint(gap.Count, 10)
	}
	slog.Warn("gap", "events", count, "topics", gap.Topics[:min(len(gap.Topics), maxLogged)], "reason", gap.Reason)
}

func logStats(stats client.Stats, active bool) {
	facts := []any{"received", stats.Received, "overflowed", stats.Overflowed}
	if active {
		facts = append(facts, "lost", stats.Lost, "recovered", stats.Recovered, "superseded", stats.Superseded,
			"gone", stats.Gone, "duplicates", stats.Duplicates, "checks", stats.Checks, "unanswered", stats.Unanswered,
			"refused", stats.Refused, "interval", stats.Interval.Round(time.Millisecond))
	}
	slog.Info("finished", facts...)
}

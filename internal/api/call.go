package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/go-chi/chi/v5"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/base/textfile"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/coordinator"
)

const (
	// Bodies above largeBody share maxLargeBodyBytes, so that many callers
	// within the limit cannot fill the memory together.
	largeBody         = 16 << 10
	maxLargeBodyBytes = 128 << 20
	// confirmTimeout is how long an answer waits for enforcement before it says that it is pending.
	confirmTimeout = 2 * time.Second
)

// A mediaType stands for a body that is not JSON.
type mediaType string

const (
	eventStream mediaType = "text/event-stream"
	// written is returned by a handler that has answered by itself.
	written mediaType = ""
)

// A call is one admitted request.
type call struct {
	*http.Request
	w      http.ResponseWriter
	server *Server
	rules  *rules
	caller access.Caller
	term   *Term
	// reserved is this call's part of maxLargeBodyBytes.
	reserved int64
}

func (c *call) release() { c.server.largeBodies.Release(c.reserved) }

func (c *call) parameter(name string) string {
	value, _ := url.PathUnescape(chi.URLParam(c.Request, name)) // it comes from URL.EscapedPath
	return value
}

// read returns the body, whatever its Content-Type: `curl -d` calls JSON a form.
func (c *call) read(limit int64, limitName string) ([]byte, error) {
	tooLarge := refuse(http.StatusRequestEntityTooLarge, "a body is at most %d bytes (%s)", limit, limitName)
	if c.ContentLength > limit {
		return nil, tooLarge
	}
	reader := http.MaxBytesReader(c.w, c.Body, limit)
	body, err := io.ReadAll(io.LimitReader(reader, largeBody+1))
	if err == nil && len(body) > largeBody {
		size := limit
		if c.ContentLength > 0 {
			size = c.ContentLength
		}
		if size = min(size, maxLargeBodyBytes); !c.server.largeBodies.TryAcquire(size) {
			return nil, unavailable("too many large requests are under way; try again shortly")
		}
		c.reserved = size
		var rest []byte
		rest, err = io.ReadAll(reader)
		body = append(body, rest...)
	}
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge
	}
	if err != nil {
		return nil, refuse(http.StatusBadRequest, "reading the body: %v", err)
	}
	if len(body) == 0 {
		return nil, refuse(http.StatusBadRequest, "the request needs a JSON body")
	}
	return body, nil
}

func (c *call) body() ([]byte, error) {
	body, err := c.read(int64(c.rules.limits.BodyBytes), "limits.body_bytes")
	if err != nil {
		return nil, err
	}
	if body, err = textfile.Decode(body); err != nil { // PowerShell writes UTF-16
		return nil, refuse(http.StatusBadRequest, "the body: %v", err)
	}
	return body, nil
}

func (c *call) decode(into any) error {
	body, err := c.body()
	if err != nil {
		return err
	}
	return config.DecodeJSON(body, into)
}

// decodeList takes a list bare, or under its key as in the file.
func (c *call) decodeList(key string, into any) error {
	body, err := c.body()
	if err != nil {
		return err
	}
	if bytes.HasPrefix(bytes.TrimSpace(body), []byte("[")) {
		body = slices.Concat([]byte(`{"`+key+`":`), body, []byte("}"))
	}
	return config.DecodeJSON(body, into)
}

// merge returns a function that lays a JSON body over a value.
func merge[T any](body []byte) func(*T) error {
	return func(value *T) error {
		if body == nil {
			return nil
		}
		return config.DecodeJSON(body, value)
	}
}

// confirm waits for a view to be in force, and says how that went in a header too.
func (c *call) confirm(view *coordinator.View, subscriber string, patience time.Duration) (state, detail string) {
	ctx, cancel := context.WithTimeout(c.Context(), patience)
	defer cancel()
	state = wire.Enforced
	if err := c.term.Confirm(ctx, view, subscriber); err != nil {
		state, detail = wire.Pending, err.Error()
	}
	c.w.Header().Set("Priodex-Enforcement", state)
	return state, detail
}

func writeJSON(w http.ResponseWriter, r *http.Request, value any) {
	encoded, err := json.Marshal(value)
	if err != nil {
		refuse(http.StatusInternalServerError, "encoding the answer: %v", err).ServeHTTP(w, r)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	body := &bodyWriter{w: w}
	if len(encoded) > compressAbove {
		body = newBodyWriter(w, r)
	}
	body.write(append(encoded, '\n'))
	body.end()
}

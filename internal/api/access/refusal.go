package access

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"
)

// Refusal is why a request is turned away.
type Refusal struct {
	// Status is the HTTP status.
	Status int
	// Path names the field at fault, if there is one.
	Path, Detail string
	RetryAfter   time.Duration
}

func forbidden(path, format string, args ...any) error {
	return &Refusal{Status: http.StatusForbidden, Path: path, Detail: fmt.Sprintf(format, args...)}
}

func (r *Refusal) Error() string {
	if r.Path == "" {
		return r.Detail
	}
	return r.Path + ": " + r.Detail
}

// ServeHTTP answers with an RFC 9457 problem document.
func (r *Refusal) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/problem+json")
	if r.Status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Bearer realm="priodex"`)
	}
	if r.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(r.RetryAfter.Seconds()))))
	}
	w.WriteHeader(r.Status)
	// This fails only when the caller has gone.
	_ = json.NewEncoder(w).Encode(map[string]any{"status": r.Status, "title": http.StatusText(r.Status), "detail": r.Error()})
}

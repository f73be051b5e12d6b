package api

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/plan"
)

// maxFieldErrors bounds the mistakes that one answer lists.
const maxFieldErrors = 20

var errNoLeader = unavailable("no coordinator leads at the moment; try again shortly")

func refuse(status int, format string, args ...any) *access.Refusal {
	return &access.Refusal{Status: status, Detail: fmt.Sprintf(format, args...)}
}

func unavailable(format string, args ...any) error {
	refusal := refuse(http.StatusServiceUnavailable, format, args...)
	refusal.RetryAfter = time.Second
	return refusal
}

// fail answers with an RFC 9457 problem document.
func (s *Server) fail(w http.ResponseWriter, r *http.Request, err error) {
	refusal, refused := errors.AsType[*access.Refusal](err)
	_, invalid := errors.AsType[*plan.FieldError](err)
	switch {
	case refused:
	case invalid:
		refusal = invalidFields(config.FieldErrors(err))
	case r.Context().Err() != nil:
		refusal = refuse(http.StatusServiceUnavailable, "the request was cancelled")
	default:
		s.config.Logger.Error("a request failed", "method", r.Method, "path", r.URL.Path, "error", err)
		refusal = refuse(http.StatusInternalServerError, "%v", err)
	}
	refusal.ServeHTTP(w, r)
}

func invalidFields(fields []*plan.FieldError) *access.Refusal {
	status := http.StatusUnprocessableEntity
	if fields[0].Path == "" { // the body as a whole is at fault
		status = http.StatusBadRequest
	}
	var problems []string
	for _, field := range fields[:min(len(fields), maxFieldErrors)] {
		problems = append(problems, strings.TrimPrefix(field.Path+": "+field.Problem, ": "))
	}
	return refuse(status, "%s", strings.Join(problems, "\n"))
}

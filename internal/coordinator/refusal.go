package coordinator

import (
	"fmt"
	"net/http"
	"time"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/config"
)

var (
	errBusy    = unavailable("the coordinator has %d requests waiting; try again shortly", maxWaiting)
	errStopped = unavailable("this coordinator is stopping or no longer leads; try again shortly")
)

func unavailable(format string, args ...any) error {
	return &access.Refusal{Status: http.StatusServiceUnavailable, Detail: fmt.Sprintf(format, args...), RetryAfter: time.Second}
}

func notFound(format string, args ...any) error {
	return &access.Refusal{Status: http.StatusNotFound, Detail: fmt.Sprintf(format, args...)}
}

// conflict refuses a request that is sound in itself, but not beside the present state.
func conflict(path, format string, args ...any) error {
	return &access.Refusal{Status: http.StatusConflict, Path: path, Detail: fmt.Sprintf(format, args...)}
}

func noIntent(subscriber string) error { return notFound("%q has no intent", subscriber) }

// renameField corrects the errors about a field that has another name in the API than in the file.
func renameField(err error, from, to string) error {
	for _, field := range config.FieldErrors(err) {
		if field.Path == from {
			field.Path = to
		}
	}
	return err
}

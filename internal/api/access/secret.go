package access

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/priodex/priodex/internal/base/textfile"
)

const (
	hidden         = "[hidden]"
	maxSecretBytes = 64 << 10
)

// Secret is a token, password or key that does not show in logs, errors or
// JSON. The configuration gives it as a string, or as {file: PATH}.
type Secret struct {
	File string `json:"file"`
	// text is a pointer so that even %#v prints only an address.
	text *string
}

// NewSecret wraps text.
func NewSecret(text string) Secret { return Secret{text: &text} }

// Reveal returns the secret itself, or "" when there is none.
func (s Secret) Reveal() string {
	if s.text == nil {
		return ""
	}
	return *s.text
}

func (Secret) String() string { return hidden }

// MarshalText hides the secret from JSON and slog.
func (Secret) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// UnmarshalText takes a secret that is written in place.
func (s *Secret) UnmarshalText(text []byte) error {
	*s = NewSecret(string(text))
	return nil
}

// Resolve reads the secret's file, if it has one. A relative path starts at dir.
func (s *Secret) Resolve(dir string) error {
	if s.text != nil {
		return nil
	}
	if s.File == "" {
		return errors.New("give the secret itself, or {file: PATH}")
	}
	data, err := textfile.Read(resolve(dir, s.File), maxSecretBytes)
	if err != nil {
		return err
	}
	if s.text = new(strings.TrimSpace(string(data))); *s.text == "" {
		return fmt.Errorf("the file %q is empty", s.File)
	}
	return nil
}

func resolve(dir, path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

// URL is an address that may hold credentials, before its host or in its query, and prints without them.
type URL string

// Reveal returns the whole URL.
func (u URL) Reveal() string { return string(u) }

// String does not parse the URL: a malformed one is the likeliest to be printed.
func (u URL) String() string {
	scheme, rest, found := strings.Cut(string(u), "://")
	if found && !strings.ContainsAny(scheme, ":@?") {
		scheme += "://"
	} else {
		scheme, rest = "", string(u)
	}
	at, query := strings.LastIndex(rest, "@"), strings.Index(rest, "?")
	switch {
	case query >= 0 && query < at:
		return scheme + hidden
	case query >= 0:
		rest = rest[:query+1] + hidden
	}
	if at >= 0 {
		rest = hidden + rest[at:]
	}
	return scheme + rest
}

// GoString hides the credentials from %#v.
func (u URL) GoString() string { return u.String() }

// MarshalText hides the credentials from JSON and slog.
func (u URL) MarshalText() ([]byte, error) { return []byte(u.String()), nil }

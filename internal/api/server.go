// Package api serves the coordinator's REST API.
package api

import (
	"context"
	"crypto/tls"
	"errors"
	"log"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-chi/chi/v5"
	"golang.org/x/net/netutil"
	"golang.org/x/sync/semaphore"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/internal/config"
	"github.com/priodex/priodex/internal/coordinator"
	"github.com/priodex/priodex/internal/coordinator/store"
)

const (
	readTimeout     = 30 * time.Second
	writeTimeout    = time.Minute
	shutdownTimeout = 5 * time.Second
	maxHeaderBytes  = 16 << 10
	// refusingConnections is how many connections past the limit are told so. Further ones wait.
	refusingConnections = 256
)

// Config is what a server is made of.
type Config struct {
	File *config.File
	// Cluster is nil for a lone coordinator.
	Cluster Cluster
	// PeerTLS is for dialling the leader.
	PeerTLS *tls.Config
	// Ready says what, other than leadership, keeps the service from working.
	Ready              func() error
	Metrics, Dashboard http.Handler
	Version            string
	Logger             *slog.Logger
}

// Term is what answers requests while this process leads.
type Term struct {
	*coordinator.Coordinator
	Store store.Store
}

// Server is the API. Its methods are safe for concurrent use.
type Server struct {
	config      Config
	router      chi.Router
	leader      *forwarder
	rules       atomic.Pointer[rules]
	term        atomic.Pointer[Term]
	largeBodies *semaphore.Weighted
	connections atomic.Int64
	streams     atomic.Int64
	// detached counts the answers that net/http has let go of.
	detached sync.WaitGroup
	turns    turns
	debugLog *log.Logger
	// closing is done once the server is shutting down.
	closing context.Context
}

// rules are the reloadable settings.
type rules struct {
	guard     *access.Guard
	limits    access.Limits
	protected http.Handler
}

// New returns a server that does not lead yet.
func New(config Config) *Server {
	s := &Server{config: config, router: chi.NewRouter(), largeBodies: semaphore.NewWeighted(maxLargeBodyBytes)}
	s.debugLog = slog.NewLogLogger(config.Logger.Handler(), slog.LevelDebug)
	if config.Cluster != nil {
		s.leader = newForwarder(config.Cluster, config.PeerTLS)
	}
	s.mount()
	s.Configure(config.File)
	return s
}

// Configure puts a file's access rules and limits in force.
func (s *Server) Configure(file *config.File) {
	guard := access.NewGuard(file.Access, file.Limits)
	s.rules.Store(&rules{guard: guard, limits: file.Limits, protected: guard.Protect(s.router)})
}

// Lead has requests answered by term, or, with nil, by the cluster's leader.
func (s *Server) Lead(term *Term) { s.term.Store(term) }

type overLimitKey struct{}

// Serve answers requests until ctx ends, and then lets those under way finish.
func (s *Server) Serve(ctx context.Context, listener net.Listener, tlsConfig *tls.Config) error {
	s.closing = ctx
	limit := s.config.File.Limits.Connections
	server := &http.Server{
		Handler: http.HandlerFunc(s.serveHTTP), TLSConfig: tlsConfig, MaxHeaderBytes: maxHeaderBytes,
		ReadHeaderTimeout: readTimeout / 3, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: 2 * time.Minute,
		ErrorLog: s.debugLog,
		ConnContext: func(ctx context.Context, _ net.Conn) context.Context {
			if s.connections.Add(1) > int64(limit) {
				return context.WithValue(ctx, overLimitKey{}, limit)
			}
			return ctx
		},
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				s.connections.Add(-1)
			}
		},
	}
	listener = netutil.LimitListener(listener, limit+refusingConnections)
	failed := make(chan error, 1)
	go func() {
		if tlsConfig != nil {
			failed <- server.ServeTLS(listener, "", "")
		} else {
			failed <- server.Serve(listener)
		}
	}()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTimeout)
	defer cancel()
	if err := server.Shutdown(grace); errors.Is(err, context.DeadlineExceeded) {
		return server.Close()
	} else if err != nil {
		return err
	}
	go func() {
		s.detached.Wait()
		cancel()
	}()
	<-grace.Done()
	return nil
}

func (s *Server) serveHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if limit, over := r.Context().Value(overLimitKey{}).(int); over {
		w.Header().Set("Connection", "close")
		s.fail(w, r, unavailable("the API has its limit of %d open connections (limits.connections)", limit))
		return
	}
	s.rules.Load().protected.ServeHTTP(w, r)
}

// Package httpserve runs the project's HTTP servers, with the same limits.
package httpserve

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// Options say where and how to listen.
type Options struct {
	Address string
	// CertFile and KeyFile, if set, turn TLS on.
	CertFile, KeyFile string
	// Log hears of a renewed certificate that cannot be used.
	Log *slog.Logger
	// MaxHeaderBytes bounds a request's header. Zero is 16 KiB.
	MaxHeaderBytes int
	// Drain is how long requests may take to finish when the server stops.
	Drain time.Duration
}

// A Server has its port, and serves once Serve is called.
type Server struct {
	// URL has the real port, if the address asked for any.
	URL      string
	listener net.Listener
	opts     Options
}

// Listen opens the port.
func Listen(ctx context.Context, opts Options) (*Server, error) {
	var secure *tls.Config
	if opts.CertFile != "" || opts.KeyFile != "" {
		var err error
		secure, err = TLS(opts.CertFile, opts.KeyFile, func(err error) {
			cmp.Or(opts.Log, slog.Default()).Error("keeping the old certificate", "reason", err.Error())
		})
		if err != nil {
			return nil, err
		}
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", opts.Address)
	if err != nil {
		return nil, err
	}
	s := &Server{URL: "http://" + listener.Addr().String(), listener: listener, opts: opts}
	if secure != nil {
		s.URL, s.listener = "https://"+listener.Addr().String(), tls.NewListener(listener, secure)
	}
	return s, nil
}

// Close gives the port back without serving.
func (s *Server) Close() error { return s.listener.Close() }

// Serve answers requests until the context ends. A request has 10 seconds for
// its header, and a minute in all to arrive.
func (s *Server) Serve(ctx context.Context, handler http.Handler) error {
	server := &http.Server{
		Handler: handler, ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, IdleTimeout: time.Minute,
		MaxHeaderBytes: max(s.opts.MaxHeaderBytes, 16<<10), ErrorLog: log.New(io.Discard, "", 0),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(s.listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.opts.Drain)
	defer cancel()
	if err := server.Shutdown(draining); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return server.Close()
}

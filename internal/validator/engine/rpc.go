// CometBFT's RPC server takes no handler in front of its routes, and leaves its
// connections open when it stops. This file does what its Node.startRPC does,
// and relies on that giving the [rpc] settings no other meaning.

package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	stdlog "log"
	"maps"
	"net/http"
	"strings"
	"time"

	cmtpubsub "github.com/cometbft/cometbft/libs/pubsub"
	rpcserver "github.com/cometbft/cometbft/rpc/jsonrpc/server"
	"github.com/rs/cors"

	"github.com/fairbind/fairbind/internal/base/httpserve"
)

// rpcHandler serves CometBFT's routes by its [rpc] settings.
func (e *Engine) rpcHandler() http.Handler {
	env := e.env
	settings, logger := e.Settings.RPC, e.Logger.With("module", "rpc-server")
	routes := env.GetRoutes()
	maps.Copy(routes, e.broadcastRoutes())
	routes["subscribe"] = rpcserver.NewWSRPCFunc(e.subscribe, "query")
	if settings.Unsafe {
		env.AddUnsafeRoutes(routes)
	}
	sockets := rpcserver.NewWebsocketManager(routes,
		rpcserver.ReadLimit(settings.MaxBodyBytes), rpcserver.WriteChanCapacity(settings.WebSocketWriteBufferSize),
		rpcserver.OnDisconnect(func(client string) {
			if err := env.EventBus.UnsubscribeAll(context.Background(), client); err != nil && !errors.Is(err, cmtpubsub.ErrSubscriptionNotFound) {
				logger.Error("could not end a client's subscriptions", "client", client, "err", err)
			}
		}))
	sockets.SetLogger(logger)
	mux := http.NewServeMux()
	mux.HandleFunc("/websocket", sockets.WebsocketHandler)
	rpcserver.RegisterRPCFuncs(mux, routes, logger)

	limits := rpcserver.DefaultConfig()
	limits.MaxRequestBatchSize, limits.MaxBodyBytes = settings.MaxRequestBatchSize, settings.MaxBodyBytes
	fast := &broadcaster{door: e.door(), env: env, journal: e.opts.Journal, next: rpcserver.PreChecksHandler(mux, limits)}
	handler := rpcserver.RecoverAndLogHandler(fast, logger)
	if settings.IsCorsEnabled() {
		handler = cors.New(cors.Options{
			AllowedOrigins: settings.CORSAllowedOrigins, AllowedMethods: settings.CORSAllowedMethods, AllowedHeaders: settings.CORSAllowedHeaders,
		}).Handler(handler)
	}
	return e.verdicts.Before(handler)
}

// serveRPC listens in place of CometBFT, to put the broadcaster in front, and to
// close open connections when the node stops.
func (e *Engine) serveRPC() error {
	settings, limits := e.Settings.RPC, rpcserver.DefaultConfig()
	server := &http.Server{
		Handler: e.rpcHandler(), MaxHeaderBytes: settings.MaxHeaderBytes, ReadTimeout: limits.ReadTimeout,
		WriteTimeout: max(limits.WriteTimeout, settings.TimeoutBroadcastTxCommit+time.Second),
		// Panics are logged by the handler. The rest is what any stranger can cause.
		ErrorLog: stdlog.New(io.Discard, "", 0),
	}
	if settings.IsTLSEnabled() {
		var err error
		server.TLSConfig, err = httpserve.TLS(settings.CertFile(), settings.KeyFile(), func(err error) {
			e.Logger.Error("keeping the old certificate", "err", err.Error())
		})
		if err != nil {
			return fmt.Errorf("rpc.tls_cert_file: %w", err)
		}
	}
	e.OnStop(server.Close)
	e.OnStop(e.verdicts.Close)
	for address := range strings.SplitSeq(settings.ListenAddress, ",") {
		if address = strings.TrimSpace(address); address == "" {
			continue
		}
		listener, err := listen(address, settings.MaxOpenConnections)
		if err != nil {
			return fmt.Errorf("rpc.laddr: %w", err)
		}
		go func() {
			serve := func() error { return server.Serve(listener) }
			if settings.IsTLSEnabled() {
				serve = func() error { return server.ServeTLS(listener, "", "") }
			}
			if err := serve(); !errors.Is(err, http.ErrServerClosed) {
				e.Fail(fmt.Errorf("serving RPC: %w", err))
			}
		}()
	}
	return nil
}

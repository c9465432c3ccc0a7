package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	stdlog "log"
	"net/http"
	"strings"
	"time"

	cmtpubsub "github.com/cometbft/cometbft/libs/pubsub"
	rpccore "github.com/cometbft/cometbft/rpc/core"
	rpcserver "github.com/cometbft/cometbft/rpc/jsonrpc/server"
	"github.com/rs/cors"
)

// rpcHandler serves CometBFT's routes by its [rpc] settings.
func (n *Node) rpcHandler(env *rpccore.Environment) http.Handler {
	settings, logger := n.settings.RPC, n.logger.With("module", "rpc-server")
	journalled := *env
	journalled.Mempool = journalledMempool{env.Mempool, n.journal}
	routes := journalled.GetRoutes()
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
	var handler http.Handler = &broadcaster{app: n.app, env: env, journal: n.journal, monitor: n.monitor, next: rpcserver.PreChecksHandler(rpcserver.RecoverAndLogHandler(mux, logger), limits)}
	if settings.IsCorsEnabled() {
		handler = cors.New(cors.Options{
			AllowedOrigins: settings.CORSAllowedOrigins, AllowedMethods: settings.CORSAllowedMethods, AllowedHeaders: settings.CORSAllowedHeaders,
		}).Handler(handler)
	}
	return handler
}

// serveRPC listens in place of CometBFT, to put the broadcaster in front, and to
// close open connections when the node stops.
func (n *Node) serveRPC(env *rpccore.Environment) error {
	settings, limits := n.settings.RPC, rpcserver.DefaultConfig()
	server := &http.Server{
		Handler: n.rpcHandler(env), MaxHeaderBytes: settings.MaxHeaderBytes, ReadTimeout: limits.ReadTimeout,
		WriteTimeout: max(limits.WriteTimeout, settings.TimeoutBroadcastTxCommit+time.Second), ErrorLog: stdlog.New(io.Discard, "", 0),
	}
	n.onStop(server.Close)
	for address := range strings.SplitSeq(settings.ListenAddress, ",") {
		if address = strings.TrimSpace(address); address == "" {
			continue
		}
		listener, err := rpcserver.Listen(address, settings.MaxOpenConnections)
		if err != nil {
			return fmt.Errorf("rpc.laddr: %w", err)
		}
		go func() {
			serve := func() error { return server.Serve(listener) }
			if settings.IsTLSEnabled() {
				serve = func() error { return server.ServeTLS(listener, settings.CertFile(), settings.KeyFile()) }
			}
			if err := serve(); !errors.Is(err, http.ErrServerClosed) {
				n.fail(fmt.Errorf("serving RPC: %w", err))
			}
		}()
	}
	return nil
}

// startEngine starts CometBFT without its own RPC server.
func (n *Node) startEngine() error {
	address := n.settings.RPC.ListenAddress
	n.settings.RPC.ListenAddress = ""
	defer func() { n.settings.RPC.ListenAddress = address }()
	return n.engine.Start()
}

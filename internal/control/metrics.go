package control

import (
	"log/slog"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/llfeed/llfeed/internal/volume"
)

const (
	// Anyone who reaches the port can connect, so scrapers get few of the server's
	// descriptors, and not for long.
	scrapeConnections = 16
	scrapeTimeout     = 10 * time.Second
)

// serveMetrics answers on the volume's Config.Metrics, if that is set, until stop is called.
func serveMetrics(v *volume.Volume, g *guard) (stop func()) {
	if v.Config.Metrics == nil {
		return func() {}
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	labelled := prometheus.WrapRegistererWith(prometheus.Labels{"volume": v.Config.Name}, registry)
	labelled.MustRegister(collector{status: v.Status, guard: g})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	server := &http.Server{
		Handler:        mux,
		ReadTimeout:    scrapeTimeout,
		WriteTimeout:   scrapeTimeout,
		MaxHeaderBytes: 16 << 10,
		ErrorLog:       slog.NewLogLogger(slog.Default().Handler(), slog.LevelWarn),
	}
	listener := netutil.LimitListener(v.Config.Metrics, scrapeConnections)
	go func() { _ = server.Serve(listener) }() // It ends only by being closed.
	return func() {
		server.Close()
		listener.Close() // Serve may not have begun, and the next server wants the port.
	}
}

package volume

import (
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/llfeed/llfeed/format"
)

const (
	// Anyone who reaches the port can connect, so scrapers get few of the server's
	// descriptors, and not for long.
	scrapeConnections = 16
	scrapeTimeout     = 10 * time.Second
)

// Listen takes a TCP address, such as that for Config.Metrics.
func Listen(address string) (net.Listener, error) {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return nil, format.Errorf(syscall.EINVAL, "bad address %q: want HOST:PORT, such as 127.0.0.1:9477", address)
	}
	listener, err := net.Listen("tcp", address)
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return nil, format.Errorf(errno, "cannot listen on %s: %v", format.Quote(address), errno)
	}
	if err != nil {
		return nil, format.Errorf(syscall.EINVAL, "%v", err)
	}
	return listener, nil
}

// ServeMetrics answers on Config.Metrics, if that is set, until the volume stops.
func (v *Volume) ServeMetrics() {
	v.stopping.Lock()
	defer v.stopping.Unlock()
	if v.cfg.Metrics == nil || v.stopped {
		return
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	prometheus.WrapRegistererWith(prometheus.Labels{"volume": v.cfg.Name}, registry).MustRegister(collector{v.control})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	server := &http.Server{
		Handler: mux, ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(slog.Default().Handler(), slog.LevelWarn),
	}
	listener := netutil.LimitListener(v.cfg.Metrics, scrapeConnections)
	go func() { _ = server.Serve(listener) }() // It ends only by being closed.
	v.onStop(func() {
		server.Close()
		listener.Close() // Serve may not have begun, and the next server wants the port.
	})
}

func (v *Volume) metricsAddress() string {
	if v.cfg.Metrics == nil {
		return ""
	}
	return v.cfg.Metrics.Addr().String()
}

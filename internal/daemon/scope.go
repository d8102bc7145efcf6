package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	manager "github.com/coreos/go-systemd/v22/dbus"
	"github.com/coreos/go-systemd/v22/unit"
	"github.com/godbus/dbus/v5"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

const (
	managerSocket  = "/run/systemd/private"
	managerTimeout = 30 * time.Second
	maxUnitName    = 255
	// thisProcess stands for the caller, whichever PID namespace that is in.
	thisProcess = 0
)

// LeaveCaller moves the child of Spawn into a systemd scope of its own. In the cgroup that
// it inherits, it would be ended with the login session or the unit that started it, while
// others still use the volume. At shutdown the scope stops after every ordinary service,
// and before the mounts that hold dir and the other directories, of which any may be "".
//
// It does nothing in a server in the foreground, or on a machine without systemd.
func LeaveCaller(dir string, others ...string) {
	if !isChild {
		return
	}
	if _, err := os.Stat(managerSocket); err != nil || os.Geteuid() != 0 {
		return
	}
	dir, err := mounts.Resolve(dir)
	if err != nil {
		return // Starting the server reports that.
	}
	if err := enterScope(dir, others); err != nil {
		slog.Warn("systemd gave the server no scope of its own, so it ends with the session or unit that started it",
			"error", err)
	}
}

func enterScope(dir string, others []string) error {
	ctx, cancel := context.WithTimeout(context.Background(), managerTimeout)
	defer cancel()
	// The private socket needs no D-Bus broker, which is not running yet when fstab is mounted.
	systemd, err := manager.NewSystemdConnectionContext(ctx)
	if err != nil {
		return err
	}
	defer systemd.Close()
	if startingService(ctx, systemd).ownsDaemonOf(os.Getppid()) {
		// Such a service waits for the parent's exit, and finds its main process by itself.
		// If it were told of one while the parent lives, it would not count that as its own
		// child, and would stop it with SIGKILL.
		return os.Unsetenv("NOTIFY_SOCKET")
	}
	needed, err := mountUnits(dir, others)
	if err != nil {
		return err
	}
	properties := []manager.Property{
		manager.PropDescription("llfeed volume " + strings.ToValidUTF8(format.Quote(dir), "?")),
		manager.PropPids(thisProcess),
		// Units stop in the reverse of their order.
		manager.PropAfter(needed...),
		manager.PropBefore(fileSystemTarget(ctx, systemd, needed), "llfeed.target"),
		{Name: "CollectMode", Value: dbus.MakeVariant("inactive-or-failed")},
	}
	// The order is for stopping only. Now the volume's own mount unit may be waiting for us.
	const mode = "ignore-dependencies"
	outcome := make(chan string, 1)
	name := fmt.Sprintf("llfeed-server-%d.scope", os.Getpid())
	if _, err := systemd.StartTransientUnitContext(ctx, name, mode, properties, outcome); err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return ctx.Err()
	case result := <-outcome:
		if result != "done" {
			return fmt.Errorf("the start of %s ended as %q", name, result)
		}
	}
	// The unit that asked to be notified is no longer ours.
	return os.Unsetenv("NOTIFY_SOCKET")
}

// IsNotifyingService reports whether this is the main process of a service of Type=notify.
// That must not go to the background: systemd stops a main process that is not its own child
// with SIGKILL.
func IsNotifyingService() bool {
	if os.Getenv("NOTIFY_SOCKET") == "" || os.Getppid() != 1 {
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), managerTimeout)
	defer cancel()
	systemd, err := manager.NewSystemdConnectionContext(ctx)
	if err != nil {
		return false
	}
	defer systemd.Close()
	return startingService(ctx, systemd).kind == "notify"
}

// service is what systemd says of a unit of that kind.
type service struct {
	kind    string // Type=
	remains bool   // RemainAfterExit=
	mainPID int
}

// ownsDaemonOf reports whether the service stands for the server that a process starts in the
// background. A forking one would take the server's leaving for its end. One that runs lfs
// itself and then stays active must stop the server when it is stopped.
func (s service) ownsDaemonOf(starter int) bool {
	return s.kind == "forking" || (s.kind == "oneshot" && s.remains && s.mainPID == starter)
}

// startingService returns the service whose ExecStart= has led to this process and is still
// under way, or the zero value.
func startingService(ctx context.Context, systemd *manager.Conn) service {
	name, err := systemd.GetUnitNameByPID(ctx, thisProcess)
	if err != nil || !strings.HasSuffix(name, ".service") {
		return service{}
	}
	properties, err := systemd.GetAllPropertiesContext(ctx, name)
	if err != nil || properties["SubState"] != "start" {
		return service{}
	}
	kind, _ := properties["Type"].(string)
	remains, _ := properties["RemainAfterExit"].(bool)
	mainPID, _ := properties["MainPID"].(uint32)
	return service{kind: kind, remains: remains, mainPID: int(mainPID)}
}

// mountUnits names the unit of the volume's own mount, and those of the mounts that hold
// the directories. A unit whose name systemd would have to shorten is left out.
func mountUnits(dir string, others []string) ([]string, error) {
	table, err := mounts.ReadTable()
	if err != nil {
		return nil, err
	}
	points := []string{dir}
	for _, path := range append([]string{filepath.Dir(dir)}, others...) {
		if path == "" {
			continue
		}
		if mount, found := table.Containing(resolveExisting(path)); found {
			points = append(points, mount.Point)
		}
	}
	var names []string
	for _, point := range points {
		if name := unit.UnitNamePathEscape(point) + ".mount"; len(name) <= maxUnitName {
			names = append(names, name)
		}
	}
	return names, nil
}

// resolveExisting resolves a directory, or its nearest parent if it is yet to be made.
func resolveExisting(path string) string {
	for {
		resolved, err := mounts.Resolve(path)
		if err == nil || path == filepath.Dir(path) {
			return resolved
		}
		path = filepath.Dir(path)
	}
}

// fileSystemTarget returns the target that the users of these mounts are ordered after.
// Every ordinary service comes after local-fs.target, but so does a mount that needs the
// network, and to come after that mount and before that target would be a cycle.
func fileSystemTarget(ctx context.Context, systemd *manager.Conn, mountUnits []string) string {
	for _, name := range mountUnits {
		property, err := systemd.GetUnitPropertyContext(ctx, name, "After")
		if err != nil {
			continue
		}
		if after, _ := property.Value.Value().([]string); slices.Contains(after, "remote-fs-pre.target") {
			return "remote-fs.target"
		}
	}
	return "local-fs.target"
}

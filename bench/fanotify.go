package main

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

const fanotifyRole = "fanotify-child"

// fanotifyChild asks fanotify for what a watch needs, and throws it away. No watch can cost less.
func fanotifyChild(dir string) error {
	const events = unix.FAN_CREATE | unix.FAN_DELETE | unix.FAN_RENAME | unix.FAN_DELETE_SELF | unix.FAN_MOVE_SELF |
		unix.FAN_OPEN | unix.FAN_CLOSE | unix.FAN_MODIFY | unix.FAN_ATTRIB | unix.FAN_ONDIR
	fd, err := unix.FanotifyInit(unix.FAN_NONBLOCK|unix.FAN_REPORT_DFID_NAME_TARGET, unix.O_RDONLY)
	if err == nil {
		err = unix.FanotifyMark(fd, unix.FAN_MARK_ADD|unix.FAN_MARK_FILESYSTEM, events, unix.AT_FDCWD, dir)
	}
	if err != nil {
		return err
	}
	fmt.Println(dir)
	for buf := make([]byte, 32<<10); ; {
		if _, err := unix.Read(fd, buf); err != nil {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

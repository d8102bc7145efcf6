package daemon

import (
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/llfeed/llfeed/internal/handover"
)

// OnTrial reports whether a server has started this process, to see if it could take over.
func OnTrial() bool { return os.Getenv(handoverVariable) == trial }

// StandTrial judges the description of that server, and tells it if all is well.
func StandTrial(judge func(*handover.State) error) error {
	state, err := readState(os.Stdin)
	if err == nil {
		err = judge(state)
	}
	if err == nil {
		_, err = io.WriteString(os.Stdout, trialPassed)
	}
	return err
}

func readState(r io.Reader) (*handover.State, error) {
	state := &handover.State{}
	message, err := io.ReadAll(r)
	if err == nil {
		err = proto.Unmarshal(message, state)
	}
	if err != nil {
		return nil, fmt.Errorf("read what the old program has handed over: %w", err)
	}
	return state, nil
}

// inheritedFd returns the descriptor of the state, if this process has just executed this program.
func inheritedFd() (fd int, inherited bool) {
	number, ours := strings.CutPrefix(os.Getenv(handoverVariable), strconv.Itoa(os.Getpid())+":")
	fd, err := strconv.Atoi(number)
	return fd, ours && err == nil
}

// IsSuccessor reports whether a server has executed this program, to be replaced by it.
func IsSuccessor() bool {
	_, inherited := inheritedFd()
	return inherited
}

// Inheritance is a suspended server that this program is to go on with.
type Inheritance struct {
	State *handover.State
	// stopAsked reports whether a signal has asked this program to stop.
	stopAsked func() bool

	// deciding guards the rest, and is held by whoever gives the server back or keeps it. Keep is
	// called with the volume's lock on its start held, and refresh takes a lock of the capture.
	deciding sync.Mutex
	kept     bool
	refresh  func()
}

// Inherit reads what was handed over. Unless Keep is called in time, that goes back, along
// with what stopAsked says then.
func Inherit(stopAsked func() bool) (*Inheritance, error) {
	closeAllOnExec()
	fd, _ := inheritedFd()
	file := os.NewFile(uintptr(fd), "handover")
	defer file.Close()
	state, err := readState(io.NewSectionReader(file, 0, math.MaxInt64))
	if err != nil {
		return nil, err
	}
	detached = state.GetProcess().GetDetached()
	_ = os.WriteFile("/proc/self/comm", state.GetProcess().GetName(), 0) // It is only for ps.
	in := &Inheritance{State: state, stopAsked: stopAsked}
	time.AfterFunc(startLimit, func() {
		_ = in.GiveBack(fmt.Errorf("it was not ready in %v", startLimit)) // Then it may as well go on trying.
	})
	return in, nil
}

// OnGiveBack sets a function that brings State up to date before it goes back.
func (in *Inheritance) OnGiveBack(refresh func()) {
	in.deciding.Lock()
	defer in.deciding.Unlock()
	in.refresh = refresh
}

// GiveBack executes the old program. It returns cause if that is this one, or if it is too late.
func (in *Inheritance) GiveBack(cause error) error {
	in.deciding.Lock()
	defer in.deciding.Unlock()
	predecessor := in.State.GetProcess().GetPredecessorFd()
	if in.kept || predecessor == 0 {
		return cause
	}
	if in.refresh != nil {
		in.refresh()
	}
	if in.stopAsked() {
		in.State.Process.Stop = true
	}
	return goBack("/proc/self/fd/"+strconv.Itoa(int(predecessor)), in.State, cause)
}

// Keep ends the chance to go back. It must precede the first answer to a user.
func (in *Inheritance) Keep() {
	in.deciding.Lock()
	defer in.deciding.Unlock()
	in.kept = true
	if predecessor := in.State.GetProcess().GetPredecessorFd(); predecessor != 0 {
		os.NewFile(uintptr(predecessor), "predecessor").Close()
	}
}

// Program describes this process, for the next restart.
func (in *Inheritance) Program() *Program {
	process := proto.CloneOf(in.State.GetProcess())
	process.PredecessorFd = 0
	process.Failure = ""
	process.Stop = false
	return &Program{process: process}
}

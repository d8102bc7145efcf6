package cli

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/mattn/go-isatty"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/llapi"
)

const defaultWidth = 80

// Env is all that a command knows of its process, so that a test can supply another.
type Env struct {
	Program        string
	Stdin          io.Reader
	Stdout, Stderr Stream
	// Interactive says that a question on Stderr can be seen, and answered on Stdin.
	Interactive bool
	// Target chooses the volume. Its Volume field is the --volume flag.
	Target llapi.Target
}

// Stream is an output and what it can show. The zero values describe a pipe.
type Stream struct {
	io.Writer
	Terminal bool
	Color    bool
	Width    int // in columns
}

// ProcessEnv returns the Env of this process.
func ProcessEnv(program string) *Env {
	return &Env{
		Program:     program,
		Stdin:       os.Stdin,
		Stdout:      newStream(os.Stdout),
		Stderr:      newStream(os.Stderr),
		Interactive: isatty.IsTerminal(os.Stdin.Fd()) && isatty.IsTerminal(os.Stderr.Fd()),
		Target:      llapi.TargetFromEnv(),
	}
}

func newStream(f *os.File) Stream {
	s := Stream{Writer: f, Terminal: isatty.IsTerminal(f.Fd())}
	if !s.Terminal {
		return s
	}
	s.Color = os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	s.Width = defaultWidth
	if size, err := unix.IoctlGetWinsize(int(f.Fd()), unix.TIOCGWINSZ); err == nil && size.Col > 0 {
		s.Width = int(size.Col)
	}
	return s
}

// Notef tells the user something on stderr, in one line.
func (e *Env) Notef(format string, args ...any) {
	fmt.Fprintf(e.Stderr, "%s: %s\n", e.Program, oneLine(fmt.Sprintf(format, args...)))
}

// oneLine escapes what would break a line or drive a terminal. Messages quote
// their names; this catches those that came from elsewhere.
func oneLine(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		invalid := r == utf8.RuneError && size == 1
		if invalid || !strconv.IsPrint(r) {
			b.WriteString(strings.Trim(strconv.Quote(s[:size]), `"`))
		} else {
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

// Connect dials the chosen volume. path is the command's path argument, if it has one.
func (e *Env) Connect(path string) (*llapi.Client, error) {
	target := e.Target
	target.Path = path
	volume, err := llapi.Resolve(target)
	if err != nil {
		return nil, err
	}
	return llapi.Dial(volume)
}

// ConnectFeed dials the volume of a feed that is given by name or as its feed
// file, and returns the feed's name.
func (e *Env) ConnectFeed(feed string) (*llapi.Client, string, error) {
	volume, name, err := llapi.ResolveFeed(e.Target, feed)
	if err != nil {
		return nil, "", err
	}
	client, err := llapi.Dial(volume)
	return client, name, err
}

// Style is a way to show text: the parameters of an SGR escape sequence.
type Style string

// The styles.
const (
	Bold    Style = "1"
	Faint   Style = "2"
	Bad     Style = "31"
	Good    Style = "32"
	Warning Style = "33"
)

// Paint returns text in a style, if the stream shows colour.
func (s Stream) Paint(style Style, text string) string {
	if !s.Color || style == "" {
		return text
	}
	return "\x1b[" + string(style) + "m" + text + "\x1b[0m"
}

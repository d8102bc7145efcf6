package units

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
)

const blanks = " \t\r\n"

var errOpenQuote = errors.New("a quote is not closed")

// assignment is a KEY=VALUE of a settings file.
type assignment struct {
	key, value string
	line       int
}

// badSettings makes an error whose status tells systemd not to try again.
func badSettings(path string, cause error) error {
	return format.Errorf(syscall.EINVAL, "%s: %v", format.Quote(path), cause)
}

func readLines(path string) ([]string, error) {
	// Opening a FIFO would block.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, badSettings(path, errors.New("it is not a regular file"))
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, badSettings(path, format.ErrnoOf(err))
	}
	lines, err := cli.TextLines(data)
	if err != nil {
		return nil, badSettings(path, err)
	}
	return lines, nil
}

func readAssignments(path string) ([]assignment, error) {
	lines, err := readLines(path)
	if err != nil {
		return nil, err
	}
	assignments, err := parseAssignments(strings.Join(lines, "\n"))
	if err != nil {
		return nil, badSettings(path, err)
	}
	return assignments, nil
}

// parseAssignments reads the syntax of EnvironmentFile= in systemd.exec(5).
func parseAssignments(text string) ([]assignment, error) {
	var assignments []assignment
	for rest := strings.TrimLeft(text, blanks); rest != ""; rest = strings.TrimLeft(rest, blanks) {
		number := 1 + strings.Count(text[:len(text)-len(rest)], "\n")
		line, next, _ := strings.Cut(rest, "\n")
		if line[0] == '#' || line[0] == ';' {
			rest = next
			continue
		}
		key, _, found := strings.Cut(line, "=")
		if !found {
			return nil, fmt.Errorf("line %d: it is not of the form KEY=VALUE", number)
		}
		value, next, err := cutValue(rest[len(key)+1:])
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		assignments = append(assignments, assignment{key: strings.TrimRight(key, blanks), value: value, line: number})
		rest = next
	}
	return assignments, nil
}

// cutValue reads a value: any number of quoted parts, and then the rest of the line,
// in which quotes are ordinary characters.
func cutValue(text string) (value, rest string, err error) {
	for {
		text = strings.TrimLeft(text, " \t")
		if text == "" || text[0] != '"' && text[0] != '\'' {
			part, rest := cutUnquoted(text)
			return value + part, rest, nil
		}
		var part string
		part, text, err = cutQuoted(text)
		if err != nil {
			return "", "", err
		}
		value += part
	}
}

// cutQuoted reads from a quote to its match. Between double quotes a backslash escapes
// what it would in a shell.
func cutQuoted(text string) (value, rest string, err error) {
	var read []byte
	quote := text[0]
	for i := 1; i < len(text); i++ {
		escapes := text[i] == '\\' && i+1 < len(text) && strings.IndexByte("\"\\`$\n", text[i+1]) >= 0
		switch {
		case text[i] == quote:
			return string(read), text[i+1:], nil
		case quote == '"' && escapes:
			i++
			if text[i] != '\n' {
				read = append(read, text[i])
			}
		default:
			read = append(read, text[i])
		}
	}
	return "", "", errOpenQuote
}

// cutUnquoted reads to the end of the line, less its last blanks. A backslash escapes
// the next character, or joins the next line.
func cutUnquoted(text string) (value, rest string) {
	var read []byte
	kept := 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\n':
			return string(read[:kept]), text[i+1:]
		case '\\':
			i++
			if i < len(text) && text[i] != '\n' {
				read = append(read, text[i])
			}
			kept = len(read)
		default:
			read = append(read, text[i])
			if text[i] != ' ' && text[i] != '\t' {
				kept = len(read)
			}
		}
	}
	return string(read[:kept]), ""
}

// splitWords makes arguments of a value, as systemd does for a $VARIABLE in a command.
func splitWords(text string) ([]string, error) {
	var words []string
	var word []byte
	var quote byte
	inWord := false
	for i := 0; i < len(text); i++ {
		c := text[i]
		switch {
		case c == '\\' && i+1 < len(text):
			i++
			word = append(word, text[i])
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case quote == 0 && strings.IndexByte(blanks, c) >= 0:
			if inWord {
				words = append(words, string(word))
			}
			word = nil
			inWord = false
			continue
		default:
			word = append(word, c)
		}
		inWord = true
	}
	if quote != 0 {
		return nil, errOpenQuote
	}
	if inWord {
		words = append(words, string(word))
	}
	return words, nil
}

package cli

import "strings"

// TextLines splits a file into lines, whichever editor saved it. It understands
// byte-order marks, UTF-16 and every line ending.
func TextLines(data []byte) ([]string, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	lines := splitLines(text)
	for i, line := range lines {
		lines[i] = strings.TrimRight(strings.TrimPrefix(line, byteOrderMark), "\r")
	}
	return lines, nil
}

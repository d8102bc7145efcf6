// Command testreport reads the output of go test -json. It prints a line for
// each package, and the output of the tests that fail or are skipped. Under
// CI=true a skipped test fails the run, so that lacking root, a device or a
// tool cannot turn CI green.
package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
)

func main() {
	if err := report(os.Stdin, os.Stdout, os.Getenv("CI") == "true"); err != nil {
		fmt.Fprintln(os.Stderr, "testreport:", err)
		os.Exit(1)
	}
}

// event is what go doc test2json describes. Test is empty for a package.
type event struct {
	Action, Package, Test, Output string
	Elapsed                       float64
}

func report(in io.Reader, out io.Writer, forbidSkips bool) error {
	held := map[string][]event{} // by package, the output of what has not ended
	tests := map[string]int{}    // by outcome
	failedPackages := 0

	lines := bufio.NewScanner(in)
	lines.Buffer(nil, 16<<20)
	for lines.Scan() {
		var e event
		if json.Unmarshal(lines.Bytes(), &e) != nil {
			fmt.Fprintln(out, lines.Text())
			continue
		}
		switch e.Action {
		case "build-output":
			fmt.Fprint(out, e.Output)
		case "output":
			if !strings.HasPrefix(e.Output, "=== ") {
				held[e.Package] = append(held[e.Package], e)
			}
		case "pass", "fail", "skip":
			var text string
			text, held[e.Package] = release(held[e.Package], e.Test)
			switch {
			case e.Test != "":
				tests[e.Action]++
				if e.Action != "pass" {
					fmt.Fprint(out, text)
				}
			case e.Action == "fail":
				failedPackages++
				fmt.Fprint(out, text)
			case e.Action == "pass":
				fmt.Fprintf(out, "ok  \t%s\t%.1fs\n", e.Package, e.Elapsed)
			}
		}
	}
	fmt.Fprintf(out, "%d passed, %d failed, %d skipped\n", tests["pass"], tests["fail"], tests["skip"])

	switch {
	case lines.Err() != nil:
		return lines.Err()
	case failedPackages > 0:
		return fmt.Errorf("failed packages: %d", failedPackages)
	case forbidSkips && tests["skip"] > 0:
		return fmt.Errorf("skipped tests, which CI does not allow: %d", tests["skip"])
	}
	return nil
}

// release takes one test's output out of held. The end of a package releases
// everything, since a test that crashed or timed out never ends.
func release(held []event, test string) (string, []event) {
	var text strings.Builder
	rest := held[:0]
	for _, e := range held {
		if test == "" || e.Test == test {
			text.WriteString(e.Output)
		} else {
			rest = append(rest, e)
		}
	}
	return text.String(), rest
}

package main

import (
	"cmp"
	"fmt"
	"html"
	"slices"
	"strings"
)

// drawChart draws a bar for each subject's unpack, as a multiple of the plain directory's.
func drawChart(chosen []subject, rs results) []byte {
	const width, left, top, row, room = 720, 200, 44, 26, 460
	ratio := func(s subject) float64 { return rs.median(s.name, unpack) / cmp.Or(rs.median(plain, unpack), 1) }
	sorted := slices.SortedFunc(slices.Values(chosen), func(a, b subject) int { return cmp.Compare(ratio(a), ratio(b)) })
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d"`+
		` font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="white"/>
<text x="12" y="24" font-weight="bold">`+
		`Time to unpack Go's source tree, as a multiple of a plain directory's (less is better)</text>
`, width, top+row*len(sorted)+8)
	for i, s := range sorted {
		y := top + row*i
		length := room * ratio(s) / cmp.Or(ratio(sorted[len(sorted)-1]), 1)
		colour := "#9aa5b1"
		if strings.HasPrefix(s.name, "lfs") {
			colour = "#1f6feb"
		}
		svg = fmt.Appendf(svg, `<text x="%d" y="%d" text-anchor="end">%s</text>
<rect x="%d" y="%d" width="%.0f" height="18" fill="%s"/>
<text x="%.0f" y="%d">%.1f</text>
`, left-8, y+14, html.EscapeString(s.name), left, y, length, colour, left+length+6, y+14, ratio(s))
	}
	return append(svg, "</svg>\n"...)
}

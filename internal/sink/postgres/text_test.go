package postgres

import "testing"

// Stored names are keys, so these forms hold for every version.
func TestTheFormOfNames(t *testing.T) {
	for _, c := range []struct{ encoding, name, want string }{
		{"UTF8", "plain 'name'", "plain 'name'"},
		{"UTF8", "naïve \ufffd", "naïve \ufffd"},
		{"UTF8", `a\377`, `a\\377`},
		{"UTF8", "a\xff\n\x7f\u0085", `a\377\012\177\302\205`},
		{"UTF8", "\xed\xa0\x80", `\355\240\200`},
		{"SQL_ASCII", "ï\xff", `ï\377`},
		{"LATIN1", "ï", `\303\257`},
	} {
		if got := charsetOf(c.encoding).text(c.name); got != c.want {
			t.Errorf("%q in %s: got %q, want %q", c.name, c.encoding, got, c.want)
		}
	}
}

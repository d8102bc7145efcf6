package format

import "time"

// The first and last seconds that RFC 3339 and its common parsers can express.
const (
	minTextSecond = -62135596800 // 0001-01-01T00:00:00Z
	maxTextSecond = 253402300799 // 9999-12-31T23:59:59Z
)

func (t Time) appendText(b []byte) []byte { return appendTime(b, t.UTC()) }

// appendText clamps the time, or any user could stall a consumer with a
// timestamp that its parser refuses. The binary form keeps the exact value.
func (t FileTime) appendText(b []byte) []byte {
	t.Sec, t.Nsec = min(max(t.Sec, minTextSecond), maxTextSecond), min(t.Nsec, 999_999_999)
	return appendTime(b, t.UTC())
}

// appendTime writes RFC 3339 with all nine decimals, so that times sort as text.
// time.AppendFormat is several times slower at that layout.
func appendTime(b []byte, t time.Time) []byte {
	const layout = "0000-00-00T00:00:00.000000000Z"
	b = append(b, layout...)
	text := b[len(b)-len(layout):]
	year, month, day := t.Date()
	hour, minute, second := t.Clock()
	putDigits(text[0:4], year)
	putDigits(text[5:7], int(month))
	putDigits(text[8:10], day)
	putDigits(text[11:13], hour)
	putDigits(text[14:16], minute)
	putDigits(text[17:19], second)
	putDigits(text[20:29], t.Nanosecond())
	return b
}

func putDigits(field []byte, n int) {
	for i, rest := len(field)-1, uint32(n); i >= 0; i, rest = i-1, rest/10 {
		field[i] = '0' + byte(rest%10)
	}
}

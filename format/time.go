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
	text := (*[len(layout)]byte)(b[len(b)-len(layout):])
	year, month, day := t.Date()
	second, nano := uint32(uint64(t.Unix()-minTextSecond)%(24*60*60)), uint32(t.Nanosecond())
	putPair(text[0:], uint32(year)/100)
	putPair(text[2:], uint32(year))
	putPair(text[5:], uint32(month))
	putPair(text[8:], uint32(day))
	putPair(text[11:], second/3600)
	putPair(text[14:], second/60%60)
	putPair(text[17:], second%60)
	text[20] += byte(nano / 1e8)
	putPair(text[21:], nano/1e6)
	putPair(text[23:], nano/1e4)
	putPair(text[25:], nano/1e2)
	putPair(text[27:], nano)
	return b
}

package format

// The first and last seconds that RFC 3339 and its common parsers can express.
const (
	minTextSecond = -62135596800 // 0001-01-01T00:00:00Z
	maxTextSecond = 253402300799 // 9999-12-31T23:59:59Z
)

func (t Time) appendText(b []byte) []byte {
	second := int64(t) / 1e9
	nano := int64(t) % 1e9
	if nano < 0 {
		second--
		nano += 1e9
	}
	return appendTime(b, second, uint32(nano))
}

// appendText clamps the time, or any user could stall a consumer with a
// timestamp that its parser refuses. The binary form keeps the exact value.
func (t FileTime) appendText(b []byte) []byte {
	return appendTime(b, min(max(t.Sec, minTextSecond), maxTextSecond), min(t.Nsec, 999_999_999))
}

// dateOf converts a count of days from 0001-01-01. It reckons in years that begin in
// March, where the leap day comes last and the months' lengths follow a pattern.
func dateOf(days uint32) (year, month, day uint32) {
	const marchToJanuary, daysIn400Years, daysIn4Years = 306, 146097, 1461
	quarters := 4*(days+marchToJanuary) + 3
	century := quarters / daysIn400Years
	quarters = quarters%daysIn400Years | 3
	year = 100*century + quarters/daysIn4Years
	inYear := quarters % daysIn4Years / 4
	month = (5*inYear+2)/153 + 3
	day = (5*inYear+2)%153/5 + 1
	if month > 12 {
		return year + 1, month - 12, day
	}
	return year, month, day
}

// appendTime writes RFC 3339 with all nine decimals, so that times sort as text.
// time.AppendFormat is several times slower at that layout.
func appendTime(b []byte, unix int64, nano uint32) []byte {
	const layout = "0000-00-00T00:00:00.000000000Z"
	b = append(b, layout...)
	text := (*[len(layout)]byte)(b[len(b)-len(layout):])
	seconds := uint64(unix - minTextSecond)
	year, month, day := dateOf(uint32(seconds / (24 * 60 * 60)))
	second := uint32(seconds % (24 * 60 * 60))
	putPair(text[0:], year/100)
	putPair(text[2:], year)
	putPair(text[5:], month)
	putPair(text[8:], day)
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

package llog

const (
	HeaderSize = headerSize
	MaxIndex   = maxIndex
)

// Resign makes a header that a test has edited pass its checksum.
func Resign(header []byte) {
	le.PutUint32(header[12:], checksum(0, header, header[headSize:bitmapAt]))
}

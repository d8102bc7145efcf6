package llog

// FindUUID returns the volume that the first sound header in fsys names.
func FindUUID(fsys FS) (uuid UUID, found bool) {
	ids, _ := listLogs(fsys) // The catalog may still tell.
	for _, id := range append([]LogID{0}, ids...) {
		img, err := readImage(fsys, id, bitmapAt)
		if b := img.data; err == nil && len(b) == bitmapAt && fieldsHold(b) {
			return UUID(b[44:60]), true
		}
	}
	return UUID{}, false
}

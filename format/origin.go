package format

import (
	"cmp"
	"encoding/json"
	"slices"
	"syscall"
	"time"
)

// Origin says where an entry of a combined stream comes from.
type Origin struct {
	Host     string `json:"host"`
	Volume   string `json:"volume"`
	Feed     string `json:"feed"`
	FeedUUID string `json:"feed_uuid"`
}

// AppendJSON is Entry.AppendJSON, with the keys host and feed_uuid too.
func (o *Origin) AppendJSON(b []byte, e *Entry) []byte {
	b = e.AppendJSON(b, o.Volume, o.Feed)
	return append(jsonObject(b[:len(b)-1]).optionalText("host", o.Host).optionalText("feed_uuid", o.FeedUUID), '}')
}

// jsonEntry has the keys that AppendJSON writes.
type jsonEntry struct {
	Origin
	Seq                       Seq
	Epoch                     Epoch
	Cookie                    Cookie `json:",string"`
	Type, Kind, Event         string
	Time, Since               time.Time
	Result                    syscall.Errno
	FID                       FID
	Parent                    FID `json:"parent_fid"`
	OldParent                 FID `json:"old_parent_fid"`
	Replaced                  FID `json:"replaced_fid"`
	Exchanged                 FID `json:"exchanged_fid"`
	UID, GID, PID             uint32
	Size                      *uint64
	Mode, Owner, Group, Nlink uint32
	Atime, Mtime, Ctime       time.Time
	OpenFlags                 uint32 `json:"open_flags"`
	Flags, Changed            []string

	Path, Comm, Target, Xattr, Subject, Reason string
	OldPath                                    string `json:"old_path"`
	ExactPath                                  []byte `json:"path_base64"`
	ExactOldPath                               []byte `json:"old_path_base64"`
	ExactComm                                  []byte `json:"comm_base64"`
	ExactTarget                                []byte `json:"target_base64"`
	ExactXattr                                 []byte `json:"xattr_base64"`
	ExactSubject                               []byte `json:"subject_base64"`
	ExactReason                                []byte `json:"reason_base64"`
}

// ParseJSON is the reverse of AppendJSON. It passes over keys and words that it does not know.
func ParseJSON(line []byte) (Entry, Origin, error) {
	j := jsonEntry{UID: NoID, GID: NoID}
	if err := json.Unmarshal(line, &j); err != nil || j.Seq == 0 || !slices.Contains(typeWords[:], j.Type) {
		return Entry{}, Origin{}, Errorf(syscall.EBADMSG, "it is no entry in JSON")
	}
	exact := func(bytes []byte, text string) string { return cmp.Or(string(bytes), text) }
	e := Entry{
		Type:      Type(slices.Index(typeWords[:], j.Type)),
		Seq:       j.Seq,
		Epoch:     j.Epoch,
		Cookie:    j.Cookie,
		Time:      Time(j.Time.UnixNano()),
		Result:    j.Result,
		Flags:     Flags(wordBits(j.Flags, flagWords[:])),
		Caller:    Caller{UID: j.UID, GID: j.GID, PID: j.PID, Comm: exact(j.ExactComm, j.Comm)},
		FID:       j.FID,
		Parent:    j.Parent,
		Path:      exact(j.ExactPath, j.Path),
		Mode:      j.Mode &^ syscall.S_IFMT,
		OpenFlags: j.OpenFlags,
		OldPath:   exact(j.ExactOldPath, j.OldPath),
		OldParent: j.OldParent,
		Other:     cmp.Or(j.Replaced, j.Exchanged),
		Target:    exact(j.ExactTarget, j.Target),
		Changed:   Changed(wordBits(j.Changed, changedWords[:])),
		Xattr:     exact(j.ExactXattr, j.Xattr),
		Event:     Event(j.Event),
		Subject:   exact(j.ExactSubject, j.Subject),
		Reason:    exact(j.ExactReason, j.Reason),
	}
	for kind := uint32(syscall.S_IFIFO); j.Kind != "" && kind <= syscall.S_IFMT; kind += syscall.S_IFIFO {
		if KindOf(kind) == j.Kind {
			e.Mode |= kind
		}
	}
	if j.Size != nil {
		at := func(t time.Time) FileTime { return FileTime{Sec: t.Unix(), Nsec: uint32(t.Nanosecond())} }
		e.Stat = Stat{
			Valid: true, Size: *j.Size, Owner: j.Owner, Group: j.Group, Nlink: j.Nlink,
			Atime: at(j.Atime), Mtime: at(j.Mtime), Ctime: at(j.Ctime),
		}
	}
	if !j.Since.IsZero() {
		e.Since = Time(j.Since.UnixNano())
	}
	return e, j.Origin, nil
}

func wordBits(words, names []string) (bits uint32) {
	for i, name := range names {
		if slices.Contains(words, name) {
			bits |= 1 << i
		}
	}
	return bits
}

// Package entrytest checks that an encoding carries every field of an entry. It finds the fields
// by reflection, so a new one fails the test of each encoding until that carries it, or says
// that it leaves it out. Only tests import it.
package entrytest

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
)

// field is one value in an entry that has no parts of its own.
type field struct {
	// path is such as "Caller.UID".
	path  string
	value reflect.Value
}

func fieldsOf(prefix string, v reflect.Value) []field {
	if v.Kind() != reflect.Struct {
		return []field{{path: strings.TrimSuffix(prefix, "."), value: v}}
	}
	var fields []field
	for i := range v.NumField() {
		fields = append(fields, fieldsOf(prefix+v.Type().Field(i).Name+".", v.Field(i))...)
	}
	return fields
}

// set gives a field a value that depends on n, and is not zero unless it is a boolean.
func (f field) set(n int) {
	switch v := f.value; {
	case v.CanInt():
		v.SetInt(int64(n))
	case v.CanUint():
		v.SetUint(uint64(n))
	case v.Kind() == reflect.String:
		v.SetString(fmt.Sprintf("/%s-%d", f.path, n))
	case v.Kind() == reflect.Bool:
		v.SetBool(!v.Bool())
	default:
		panic(fmt.Sprintf("entrytest cannot set %s, which is a %v", f.path, v.Type()))
	}
}

// Full returns an entry in which every field is set, each to a value of its own.
func Full() format.Entry {
	var e format.Entry
	for i, f := range fieldsOf("", reflect.ValueOf(&e).Elem()) {
		f.set(i + 1)
	}
	// These are not plain numbers, and have values that no encoding could name.
	e.Type = format.TypeRename
	e.Mode |= syscall.S_IFREG
	// A database keeps times to the microsecond.
	e.Time *= 1e9
	e.Since *= 1e9
	return e
}

// CheckCarried fails the test unless each field of an entry shows in what encode returns, for
// one type of entry at least. leftOut names the fields that must not show, such as "Stat" or
// "Caller.Cap".
func CheckCarried(t testing.TB, encode func(*format.Entry) string, leftOut ...string) {
	t.Helper()
	for i, f := range fieldsOf("", reflect.ValueOf(&format.Entry{}).Elem()) {
		isLeftOut := slices.ContainsFunc(leftOut, func(path string) bool { return strings.HasPrefix(f.path+".", path+".") })
		switch shows := shows(i, encode); {
		case !shows && !isLeftOut:
			t.Errorf("the encoding loses %s", f.path)
		case shows && isLeftOut:
			t.Errorf("the encoding has %s, which it is said to leave out", f.path)
		}
	}
}

// shows reports whether the field with this index makes a difference to the encoding.
func shows(index int, encode func(*format.Entry) string) bool {
	for kind := format.TypeCreate; kind <= format.TypeAdmin; kind++ {
		for _, result := range []syscall.Errno{0, syscall.EACCES} {
			e := Full()
			e.Type = kind
			e.Result = result
			before := encode(&e)
			// The number is large enough to show in a time that is cut to microseconds.
			fieldsOf("", reflect.ValueOf(&e).Elem())[index].set(1e6 + 1)
			if encode(&e) != before {
				return true
			}
		}
	}
	return false
}

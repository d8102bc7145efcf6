// Package format defines what feeds deliver and how they are configured: entries, FIDs, masks
// and policies, with their binary, text and JSON forms.
//
// Every form only ever grows. A reader passes over the items, keys and words that it does not
// know, so an older one can read what a later version writes. Names are bytes, and no form lets
// one pass for another field.
//
// A new field of an entry is declared in entry.go, or in caller.go if it describes the caller.
// It gets a tag in item.go, and a place in the binary form, in text.go, and in the JSON that
// json.go writes and origin.go reads. The tests that use internal/entrytest then name each other
// encoding that lacks it. The back ends in internal/capture fill it in, or internal/process does
// for a caller. CONTRIBUTING.md has all the steps.
package format

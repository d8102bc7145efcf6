// Package format defines what feeds deliver and how they are configured:
// entries, FIDs, masks and policies, with their binary, text and JSON forms.
package format

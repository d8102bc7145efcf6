package fileset

import "github.com/llfeed/llfeed/format"

// Marked returns the files that any set includes or prunes by name, each with the
// path that it had then.
func (r *Registry) Marked() map[format.FID]string {
	paths := map[format.FID]string{}
	for _, s := range r.List() {
		for _, m := range s.snapshot() {
			paths[m.FID] = r.tree.Abs(string(m.Path))
		}
	}
	return paths
}

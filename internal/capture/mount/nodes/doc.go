// Package nodes keeps what the kernel knows of a mount: a [Node] for each file that it has
// looked up, the names by which it has reached that file, and the files that are open on it.
// A request says only which node it is about, so this is where an entry gets its path.
//
// The [Table] keeps these invariants:
//
//   - A node lasts while the kernel has lookups of it, or another node has a name in it.
//     Every method whose name begins with Hold counts a lookup, which Release must undo.
//   - Every node but the root has a name. A deleted file keeps its last one, marked as gone.
//   - No directory is below itself, so the way up from any node ends at the root.
//   - A node's id is made from its FID where possible, so it means the same file to every server.
//
// [Descriptors] opens nodes on demand, and bounds how many descriptors users can take.
//
// The package records nothing and decides nothing about users. Its locks are leaves, except
// for Node.Mu, which only its callers take.
package nodes

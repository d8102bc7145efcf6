package journal

import (
	"encoding/json"
	"maps"
	"sync"

	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/store"
)

// object is a JSON object whose values are not decoded.
type object map[string]json.RawMessage

const states store.Table[object] = "undo"

// State is what the journal, undo and the replicas' cursors store. It is one JSON object, so
// that one commit can move a horizon and free the segment behind it. Each of them owns some
// of the keys, as a Section.
//
// A change has two steps. Its owner stages it, which is quick and is done under the owner's
// lock. Then it lets go of that lock and commits, which makes all that is staged durable.
type State struct {
	db  *store.Store
	log *changelog.Log

	// committing is held over each commit, so that they reach the disk in order. An operation
	// takes it only if it needs a commit itself.
	committing lockorder.Mutex[lockorder.UndoCommit]
	committed  uint64 // The version that is on the disk. It is guarded by committing.

	mu      sync.Mutex // guards the rest
	staged  object
	version uint64
}

func loadState(db *store.Store, log *changelog.Log) (*State, error) {
	stored, err := states.All(db)
	if err != nil {
		return nil, err
	}
	s := &State{db: db, log: log, staged: object{}}
	if len(stored) > 0 {
		maps.Copy(s.staged, stored[0])
	}
	return s, nil
}

// Commit makes all that is staged durable. After a failure it stays staged.
func (s *State) Commit() error {
	lockorder.AssertMayCommit()
	return s.commitForOperation()
}

// CommitOrDefer is Commit for a change that a full disk must not hold up, such as giving up
// undo so that a file can be deleted. The change may take effect even if it has found no room,
// which btrfs can refuse however much room the definitions own. The next start then acts as
// after a power failure, until a later call succeeds.
func (s *State) CommitOrDefer() error {
	lockorder.AssertMayCommit()
	return s.commitOrDeferForOperation()
}

// Deferred reports whether CommitOrDefer should be called again.
func (s *State) Deferred() bool { return s.log.Unsaved() }

// commitForOperation is Commit for an operation that cannot go ahead without it.
func (s *State) commitForOperation() error {
	s.committing.Lock()
	defer s.committing.Unlock()
	return s.write(nil)
}

func (s *State) commitOrDeferForOperation() error {
	s.committing.Lock()
	defer s.committing.Unlock()
	err := s.write(nil)
	if err != nil && !llog.IsFull(err) {
		return err
	}
	return s.log.SetUnsaved(err != nil)
}

// write stores what is staged, as edit changes it if that is not nil.
func (s *State) write(edit func(object)) error {
	s.mu.Lock()
	value := maps.Clone(s.staged)
	version := s.version
	s.mu.Unlock()

	if edit != nil {
		edit(value)
	} else if version == s.committed {
		return nil
	}
	err := s.db.UpdateForOperation(func(tx store.Tx) error { return states.Put(tx, store.Key(0), value) })
	if err == nil {
		s.committed = version
	}
	return err
}

// Section is the keys of the State that are the JSON fields of the struct T. Its owner must
// not call two of its methods at once.
type Section[T any] struct {
	state *State
	// own is the value that was staged last. A later one may omit some of its keys.
	own object
}

// OpenSection returns a section with its stored value.
func OpenSection[T any](s *State) (*Section[T], T, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var value T
	text, err := json.Marshal(s.staged)
	if err == nil {
		err = json.Unmarshal(text, &value)
	}
	return &Section[T]{state: s, own: objectOf(&value)}, value, err
}

// Stage lets the next commit store a value.
func (section *Section[T]) Stage(value *T) {
	next := objectOf(value)
	s := section.state
	s.mu.Lock()
	defer s.mu.Unlock()
	section.replace(s.staged, next)
	section.own = next
	s.version++
}

// Store commits a value. If that fails, no later commit stores it either.
func (section *Section[T]) Store(value *T) error {
	lockorder.AssertMayCommit()
	next := objectOf(value)
	s := section.state
	s.committing.Lock()
	defer s.committing.Unlock()
	if err := s.write(func(all object) { section.replace(all, next) }); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	section.replace(s.staged, next)
	section.own = next
	return nil
}

func (section *Section[T]) replace(all, next object) {
	for key := range section.own {
		delete(all, key)
	}
	maps.Copy(all, next)
}

// objectOf cannot fail for the sections, which hold only numbers, text and lists of them.
func objectOf[T any](value *T) object {
	var o object
	text, err := json.Marshal(value)
	if err == nil {
		err = json.Unmarshal(text, &o)
	}
	if err != nil {
		panic(err)
	}
	return o
}

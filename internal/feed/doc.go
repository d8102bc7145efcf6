// Package feed holds the rules of feeds: their definitions, their one reader with its
// acknowledgements, and how long they wait for it. Which events a feed gets, and where it stands,
// is up to package changelog, in which each feed is a consumer. A changelog user is a feed too.
//
//   - A feed has at most one reader, which can acknowledge only what it has read.
//   - An entry is consumed only by an acknowledgement, by the entry timeout, or with its feed.
//   - No lock of this package is held while the store commits.
//
// A change is made of steps that either use the store or need operations to be paused, never both:
//
//	           worked out by  stored by    takes effect by       and then stored by
//	a feed     Plan           Store        Install, log's Add
//	a user     PlanUser       ReserveUser  StartUser             StoreUser
//	their end                 Erase        Uninstall             KeepIndex
package feed

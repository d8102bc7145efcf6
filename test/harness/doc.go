// Package harness runs the real programs on scratch volumes, for black-box tests.
//
// A test starts a volume, works in its directory, and reads what a feed saw:
//
//	v := harness.Start(t, harness.Options{})
//	feed := v.NewFeed(format.Global, "--mask", "create")
//	v.Write("a", "text")
//	v.Expect(feed, "create a")
//
// Everything is made below a new temporary directory. Clean-up stops the server, and fails the
// test on a leaked mount, a panic, a wrong lock order, a data race or a state that lfs check
// refuses. A random test takes its seeds from EachSeed.
//
// A test that depends on when a file is closed must not be parallel: a child
// that another test forks holds every descriptor of the process for a moment.
//
// Most tests need root. What they cannot get skips them, or fails them if CI is set. Under
// -short, all that needs root or a build is skipped: the functions that need either call
// NeedRoot or NeedBuild, so a test seldom has to. The programs come from `make test-build`,
// which the harness runs unless LLFEED_TEST_BUILT is set.
package harness

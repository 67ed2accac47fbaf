// Package ledger is a vault's membership log, and the rules that turn any set of
// its records into one list of members and roles. It does no I/O of its own.
// docs/format.md specifies it.
//
// The log is a graph, like the commits of a git repository. Each [Record] is one
// signed change. It names its parents, which are the newest records that its
// author had seen, and its admission, which is the record that added its author.
// Members write records without asking each other, so the graph can fork, and a
// removed member can still sign records on a fork from before the removal.
//
// Two questions are therefore kept apart. [Load] decides which records are
// authentic, that is, signed by somebody whom an ancestor added. [Log.Resolve]
// then gives each a [Verdict]: a removal cancels the records of its target that
// it had not seen, a demotion cancels those that only an admin may write, and
// removals or demotions that cancel each other are a dispute. The resulting
// [State] lists the members. It depends only on the set of records, never on
// their order of arrival or on a clock.
//
// Anybody who was once a member can write any number of void records. So that
// these cost next to nothing, Load first works out the verdicts from each file's
// [Outline], which takes no cryptography, and then reads and verifies only the
// records that matter.
package ledger

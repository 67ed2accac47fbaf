// Package membership opens a vault for one user, and changes who its members are.
//
// Package ledger decides what a set of signed records means, and package logstore
// reads them and compares them with the user's pin. This package joins the result
// to the user's keys. [Open] and [Create] find out which member the user is and
// unlock that key (identity.go), and return a [Vault]. The vault watches the log,
// and keeps its state as an immutable [Snapshot], which says whom to encrypt to
// and whose signatures count.
//
// Every change is one new record (change.go). Before it is stored, the record is
// tried on a copy of the log, and gains the delegates (delegate.go) and name keys
// (names.go) that the resulting members need. A change is refused if the user
// could not read the files afterwards (lockout.go), or their role does not allow it
// (roles.go). One that takes rights away is first a [Plan] (remove.go).
//
// The exported methods of Vault take its mutex, and the others expect it to be
// held. Reading a file needs only a snapshot, and so never waits for a change.
package membership

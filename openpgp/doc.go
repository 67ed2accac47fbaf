// Package openpgp reads and writes single OpenPGP messages (RFC 9580), as
// streams and with verified random access. It knows nothing of filesystems.
//
// # Stored messages
//
// [Seal] and [NewWriter] write an ordinary signed and encrypted message, which
// GnuPG, Sequoia and RNP read, in a fixed layout that allows more:
//
//   - [Peek] learns the content's size and kind without a key.
//   - [Open] verifies the signature without reading the content. The signature
//     lists the state of its own hash at the end of every segment, so a [Reader]
//     can authenticate any segment alone.
//   - [Reader.Rewrap] adds recipients without encrypting or signing again.
//   - [Reader.Reencrypt] changes the session key and keeps the signature.
//   - [Salvage] recovers the undamaged segments, and [SalvageUnverified] what
//     precedes a cut.
//
// docs/format.md specifies the layout and argues for its security.
//
// # Other messages
//
// [Open] also reads what other programs write, in one pass. [Encrypt] writes a
// plain message, without the stored layout.
//
// # Keys and trust
//
// Keys are the packet types of github.com/ProtonMail/go-crypto. The caller's
// [Keyring] supplies secret keys and decides whose signatures count.
package openpgp

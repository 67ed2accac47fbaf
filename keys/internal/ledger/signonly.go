package ledger

// Decrypts reports whether files can be encrypted to the delegate. One that was
// made only to vouch for files has no subkey for that.
func (d *Delegate) Decrypts() bool { return len(d.Cert.Keys()) > 1 }

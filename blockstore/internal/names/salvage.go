package names

// Salvaging returns a codec like c whose [Codec.StandIn] gives names.
func (c *Codec) Salvaging() *Codec { return &Codec{ciphers: c.ciphers, salvaging: true} }

// StandIn returns the name under which a salvage shows an [Undecodable] entry:
// its stored name, without the suffix of a message. Other codecs show no such entry.
func (c *Codec) StandIn(stored string, isDir bool) (name string, ok bool) {
	if isDir || !c.salvaging {
		return stored, c.salvaging
	}
	name, ok = cutMessageSuffix(stored)
	return name, ok && Valid(name)
}

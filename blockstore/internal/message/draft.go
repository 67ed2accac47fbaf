package message

import (
	"io"
	"slices"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/openpgp"
)

// A Draft is a message being written to a temporary file. It is not safe for concurrent use.
type Draft struct {
	Spec
	// Temp is the file, in the work directory Dir.
	Temp *backing.Temp
	Dir  *backing.Dir

	factory *Factory
	sink    sink
	writer  io.WriteCloser  // nil once it is closed
	stored  *openpgp.Writer // the same, if it writes the stored layout
	written int64
	lost    error // set if what was written can no longer be saved
}

func (f *Factory) newTempDraft(spec Spec) (*Draft, error) {
	dir, temp, err := f.work.CreateTemp(workdir.InVault)
	if err != nil {
		return nil, err
	}
	return &Draft{Spec: spec, factory: f, Dir: dir, Temp: temp, sink: sink{file: temp.File}}, nil
}

// NewDraft starts a message.
func (f *Factory) NewDraft(spec Spec) (*Draft, error) {
	d, err := f.newTempDraft(spec)
	if err != nil {
		return nil, err
	}
	if d.writer, d.stored, err = f.newWriter(&d.sink, spec); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// Write takes all of p or nothing. After a failure of the disk it can be tried again.
func (d *Draft) Write(p []byte) (int, error) {
	if d.lost != nil {
		return 0, d.lost
	}
	if err := d.sink.catchUp(); err != nil {
		return 0, err
	}
	if _, d.lost = d.writer.Write(p); d.lost != nil {
		return 0, d.lost
	}
	d.written += int64(len(p))
	return len(p), nil
}

// Written is the length of the content so far.
func (d *Draft) Written() int64 { return d.written }

// OnDisk is the length of the temporary file so far.
func (d *Draft) OnDisk() int64 { return d.sink.stored.Load() }

// TakesMore is false once Finish has been tried.
func (d *Draft) TakesMore() bool { return d.writer != nil }

// Finish completes the message. On success the result owns the draft; on
// failure it can be tried again.
func (d *Draft) Finish() (*Stored, error) {
	if d.writer != nil && d.lost == nil {
		d.lost, d.writer = d.writer.Close(), nil
	}
	if d.lost != nil {
		return nil, d.lost
	}
	if err := d.sink.catchUp(); err != nil {
		return nil, err
	}
	if d.lost = d.Temp.Finish(); d.lost != nil {
		return nil, d.lost
	}
	m := &Stored{factory: d.factory, File: d.Temp.File, Roster: d.Roster, Draft: d, HeaderHash: HashHeader(d.sink.start)}
	m.Info.Size = d.OnDisk()
	if !d.Roster.Plain {
		m.Header = openpgp.Header{Stored: true, Kind: d.Label.Kind, HasAttrs: len(d.Label.Attrs) > 0, Size: d.written, Generation: d.Generation}
	}
	m.Verified = &Verified{roster: d.Roster, Label: d.Label, Ours: !d.Roster.Plain, Size: d.written}
	return m, nil
}

func (d *Draft) finishOrClose(err error) (m *Stored, _ error) {
	if err == nil {
		m, err = d.Finish()
	}
	if err != nil {
		d.Close()
	}
	return m, err
}

// Ending returns how much of the temporary file is written, and the bytes that
// would make that a whole message. They must be kept as secret as plaintext.
// A draft in a plain folder has no ending.
func (d *Draft) Ending() (onDisk int64, ending []byte, err error) {
	if d.lost != nil {
		return 0, nil, d.lost
	}
	if d.writer != nil {
		if ending, err = d.stored.Ending(); err != nil {
			return 0, nil, err
		}
	}
	onDisk, backlog := d.sink.pending()
	return onDisk, slices.Concat(backlog, ending), nil
}

// Close gives the draft up, and removes its file unless that has been installed.
func (d *Draft) Close() {
	if d.stored != nil && d.writer != nil {
		d.stored.Abort()
	}
	d.Temp.Close()
	d.Dir.Close()
}

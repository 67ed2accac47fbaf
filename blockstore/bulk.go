package blockstore

import (
	"context"

	"pgpfs/blockstore/internal/check"
	"pgpfs/blockstore/internal/job"
	"pgpfs/blockstore/internal/transfer"
)

// CheckOptions says what [Vault.Check] may change. It never deletes data.
type CheckOptions struct {
	// Repair finishes the saves that a crash on this machine interrupted, and
	// removes its temporary files.
	Repair bool
	// TakeOver extends Repair to the saves of other machines. It is for a
	// machine that is gone for good.
	TakeOver bool
}

// Check authenticates every byte of every file, and checks recipients, names,
// the member list and leftovers.
func (v *Vault) Check(ctx context.Context, o CheckOptions, progress Progress) (Report, error) {
	j := job.New(ctx, v.tree, v.log, progress.inner())
	for _, p := range v.recovered {
		if p.Repaired {
			j.AddProblem(p)
		}
	}
	if o.Repair {
		if err := v.gate.CheckWritable(); err != nil {
			return Report{}, err
		}
		for _, p := range v.recovery.Run(ctx, o.TakeOver) {
			j.AddProblem(p)
		}
	}
	return exportReport(check.Checker{Job: j, Access: v.access, Work: v.work, Special: v.special, Repaired: o.Repair}.Run())
}

// Import encrypts the contents of the folder src, or the file src, into the top
// of the vault, with modes, times, links and extended attributes. It overwrites
// nothing: a file that is there with the same size and time is passed over, so
// that an import can be resumed, and any other is reported.
func (v *Vault) Import(ctx context.Context, src string, progress Progress) (Report, error) {
	if err := v.editor.CheckSavable(v.tree.Root()); err != nil {
		return Report{}, err
	}
	im := &transfer.Importer{Job: job.New(ctx, v.tree, v.log, progress.inner()), FS: v.fs, Dir: v.Dir(), CanRead: v.members.Last().Roster.CheckRead() == nil}
	return exportReport(im.Import(src))
}

// ExportOptions says what [Vault.Export] does with damaged files.
type ExportOptions struct {
	// Salvage saves the authenticated parts of a damaged file, with zeros in
	// place of the rest. Otherwise nothing of it is saved. If no part can be
	// authenticated, as when the file is cut short, and unsigned files are allowed,
	// it saves what can be decrypted and reports that as not authentic.
	Salvage bool
}

// Export decrypts the whole tree into the folder dest, with modes, times,
// links and extended attributes. It changes nothing that is there already.
func (v *Vault) Export(ctx context.Context, dest string, o ExportOptions, progress Progress) (Report, error) {
	e := &transfer.Exporter{Job: job.New(ctx, v.tree, v.log, progress.inner()), FS: v.fs, Dir: v.Dir(), Files: v.files, Journals: v.journals, Special: v.special, Salvage: o.Salvage}
	// Stand-in names are for reading only, so a vault that may be written never has them.
	if e.StandInNames = o.Salvage && v.gate.ReadOnly() != ""; e.StandInNames {
		defer v.members.ShowUndecodable()()
	}
	return exportReport(e.Export(dest))
}

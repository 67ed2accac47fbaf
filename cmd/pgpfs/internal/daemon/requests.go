package daemon

import (
	"context"
	"fmt"
	"time"

	"pgpfs/cmd/pgpfs/internal/control"
	"pgpfs/cmd/pgpfs/internal/exit"
)

// conflictSearchLimit bounds the walk that a status request causes.
const conflictSearchLimit = 5 * time.Second

// handle answers a request of pgpfs status or pgpfs unmount.
func (s *session) handle(request control.Request) control.Reply {
	var err error
	switch request {
	case control.Status:
		return s.status()
	case control.Unmount:
		if err = s.unmount(); err != nil {
			break
		}
		fallthrough
	case control.Wait:
		<-s.done
		err = s.result
	default:
		err = fmt.Errorf("the daemon, of version %s, does not know the request %q", s.opts.version, request)
	}
	if err != nil {
		return control.Reply{Code: int(exit.CodeOf(err)), Error: err.Error()}
	}
	return control.Reply{}
}

// unmount ends the mount, unless that would take away the only place where some changes are.
func (s *session) unmount() error {
	if err := s.store.SaveClosed(); err != nil {
		return exit.Errorf(exit.NotStored, "%s is still mounted, because %w\nmake room or mend the disk, then try again; or end the daemon with SIGTERM, which keeps the changes for the next mount", s.opts.Dir, err)
	}
	return s.server.Unmount()
}

func (s *session) status() control.Reply {
	status := s.store.Status()
	reply := control.Reply{Since: s.since, Log: s.output.file(), Unsaved: status.Unsaved, Conflicts: status.Conflicts}
	reply.ReadOnly, _ = s.store.ReadOnly()
	for _, r := range status.Refusals {
		reply.Refusals = append(reply.Refusals, control.Refusal{Time: r.Time, Path: r.Path, Reason: r.Reason})
	}
	ctx, cancel := context.WithTimeout(context.Background(), conflictSearchLimit)
	defer cancel()
	if all, err := s.store.Conflicts(ctx); err == nil {
		reply.Conflicts = all
	} else {
		reply.Warnings = []string{fmt.Sprintf("the search for conflict copies did not finish: %v", err)}
	}
	return reply
}

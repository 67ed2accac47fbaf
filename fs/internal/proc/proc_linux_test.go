package proc

import (
	"os"
	"syscall"
	"testing"
)

func TestOnlyAFullAnswerProvesAFileClosed(t *testing.T) {
	f, err := os.Create(t.TempDir() + "/f")
	if err != nil {
		t.Fatal(err)
	}
	var st syscall.Stat_t
	if err := syscall.Fstat(int(f.Fd()), &st); err != nil {
		t.Fatal(err)
	}
	self := uint32(os.Getpid())
	if _, known := writesTo(dirOf(self), "1", st.Ino); !known {
		t.Skip("this kernel does not give the inode of a descriptor")
	}
	if SurelyClosed(st.Ino, self) {
		t.Error("an open file counts as closed")
	}
	if err := f.Close(); err != nil || !SurelyClosed(st.Ino, self) {
		t.Errorf("a closed file does not count as closed; error: %v", err)
	}
	if SurelyClosed(st.Ino, self, 0) {
		t.Error("a caller in another namespace is taken to have closed it")
	}
	if stop, known := WantsToStop(0); stop || known {
		t.Errorf("of a caller in another namespace: stop %v, known %v", stop, known)
	}
}

func TestDescriptorWithoutAnInodeNumberIsUnknown(t *testing.T) {
	if yes, known := describesWriter([]byte("pos:\t0\nflags:\t0100001\nmnt_id:\t25\n"), 7); yes || known {
		t.Errorf("yes %v, known %v", yes, known)
	}
}

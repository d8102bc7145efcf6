package tree

import (
	"os"
	"testing"
)

// A pipe takes no xattr, as a file under SELinux takes no label but some.
func TestARefusedLabelIsNoError(t *testing.T) {
	read, write, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer read.Close()
	defer write.Close()
	if err := (Xattrs{labelXattr: "u:object_r:other_t:s0"}).Apply(int(read.Fd())); err != nil {
		t.Errorf("a label: %v", err)
	}
	if err := (Xattrs{labelXattr: "u:object_r:other_t:s0", "user.note": "text"}).Apply(int(read.Fd())); err == nil {
		t.Error("another xattr is lost without an error")
	}
}

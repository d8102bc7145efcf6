package released

import (
	"errors"
	"io"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/rpc/rpctest"
	"github.com/llfeed/llfeed/test/harness"
)

// mock answers every call of every service with a reply that it makes from the descriptor.
// A new field therefore reaches the programs' output without any change here.
type mock struct {
	dir string // the volume's directory
	// blank leaves all fields of a reply unset, except that its own lists get one blank
	// element. Otherwise every field is set, at every depth.
	blank bool
}

// serveMock serves a volume named data, and returns the runtime directory that announces it.
func serveMock(t *testing.T, m mock) string {
	runtimeDir := t.TempDir()
	var listener *net.UnixListener
	harness.Check(t, rpctest.Announce(t, runtimeDir, "data", m.dir).WithSocket(func(address string) (err error) {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address})
		return err
	}))
	listener.SetUnlinkOnClose(false) // The address may name a descriptor that is closed by then.
	server := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		return m.answer(stream)
	}))
	served := harness.Go(func() error { return server.Serve(listener) })
	t.Cleanup(func() {
		server.Stop()
		if err := <-served; err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			t.Error(err)
		}
	})
	return runtimeDir
}

func (m mock) answer(stream grpc.ServerStream) error {
	path, _ := grpc.MethodFromServerStream(stream)
	name := protoreflect.FullName(strings.ReplaceAll(path[1:], "/", "."))
	descriptor, err := protoregistry.GlobalFiles.FindDescriptorByName(name)
	if err != nil {
		return status.Error(codes.Unimplemented, err.Error())
	}
	method := descriptor.(protoreflect.MethodDescriptor)
	request := dynamicpb.NewMessage(method.Input())
	if err := stream.RecvMsg(request); err != nil {
		return err
	}
	reply := dynamicpb.NewMessage(method.Output())
	if method.Name() == "FeedRead" {
		return m.answerFeedRead(stream)
	}
	// A log is read in pages, until one is empty.
	isLaterPage := method.Name() == "LogRead" && proto.Size(request) > 0
	if !isLaterPage {
		m.fill(reply, true)
	}
	return stream.SendMsg(reply)
}

// answerFeedRead accepts the reader with an empty batch, sends entries, and waits for it to go.
func (m mock) answerFeedRead(stream grpc.ServerStream) error {
	err := errors.Join(stream.SendMsg(&rpc.Batch{}), stream.SendMsg(&rpc.Batch{Entries: m.entries()}))
	for err == nil {
		err = stream.RecvMsg(&rpc.ReadRequest{})
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// neededFields are set in a blank reply too, because the clients cannot do without them.
var neededFields = map[protoreflect.FullName]bool{
	"llfeed.v1.Batch.entries":      true,
	"llfeed.v1.LogReadReply.next":  true,
	"llfeed.v1.ReplicaInfo.permit": true,
	"llfeed.v1.RollbackReply.done": true,
}

func (m mock) fill(message protoreflect.Message, isReply bool) {
	fields := message.Descriptor().Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		isReplysList := isReply && field.IsList() && field.Message() != nil
		if m.blank && !isReplysList && !neededFields[field.FullName()] {
			continue
		}
		switch {
		case field.IsMap():
			entries := message.Mutable(field).Map()
			key := m.value(field.MapKey(), field.MapKey().Default())
			entries.Set(key.MapKey(), m.value(field.MapValue(), entries.NewValue()))
		case field.IsList():
			list := message.Mutable(field).List()
			list.Append(m.value(field, list.NewElement()))
		default:
			message.Set(field, m.value(field, message.NewField(field)))
		}
	}
}

// value returns what to put in a field, given a zero value of its type.
func (m mock) value(field protoreflect.FieldDescriptor, zero protoreflect.Value) protoreflect.Value {
	switch zero := zero.Interface().(type) {
	case protoreflect.Message:
		m.fill(zero, false)
		return protoreflect.ValueOfMessage(zero)
	case []byte:
		if field.Name() == "entries" || field.Name() == "entry" {
			return protoreflect.ValueOfBytes(m.entries())
		}
		return protoreflect.ValueOfBytes([]byte(filepath.Join(m.dir, notUTF8)))
	case string:
		return protoreflect.ValueOfString("text")
	case bool:
		return protoreflect.ValueOfBool(true)
	case protoreflect.EnumNumber:
		return protoreflect.ValueOfEnum(1)
	case int32:
		return protoreflect.ValueOfInt32(1)
	case int64:
		return protoreflect.ValueOfInt64(1)
	case uint32:
		return protoreflect.ValueOfUint32(1)
	case uint64:
		return protoreflect.ValueOfUint64(1)
	}
	panic("the mock has no value for " + field.FullName())
}

// entries returns two entries in their binary form.
func (m mock) entries() []byte {
	entries := fullEntries()
	if m.blank {
		entries[0] = blankEntry()
		entries[1] = blankEntry()
		entries[1].Seq++
	}
	return rpctest.Batch(entries...).GetEntries()
}

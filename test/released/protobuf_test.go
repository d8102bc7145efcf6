package released

import (
	"fmt"
	"io/fs"
	"os"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	_ "github.com/llfeed/llfeed/internal/handover" // These two register their descriptors.
	_ "github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/test/harness"
)

func TestProtobuf(t *testing.T) {
	t.Parallel()
	found := facts{}
	for _, path := range protoFiles(t) {
		file, err := protoregistry.GlobalFiles.FindFileByPath(path)
		if err != nil {
			t.Fatalf("%s: %v; run `make generate`, and import its package in this test", path, err)
		}
		found.addMessages(file.Messages())
		found.addEnums(file.Enums())
		found.addServices(file.Services())
	}
	checkPins(t, "protobuf", found)
}

func protoFiles(t *testing.T) (paths []string) {
	top := os.DirFS(harness.Checkout(t))
	harness.Check(t, fs.WalkDir(top, "internal", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".proto") {
			paths = append(paths, path)
		}
		return err
	}))
	return paths
}

func (f facts) addMessages(messages protoreflect.MessageDescriptors) {
	for i := range messages.Len() {
		message := messages.Get(i)
		if message.IsMapEntry() {
			continue
		}
		f.addf("%s: message", message.FullName())
		for j := range message.Fields().Len() {
			field := message.Fields().Get(j)
			f.addf("%s: %s%s = %d", field.FullName(), fieldLabel(field), fieldType(field), field.Number())
		}
		f.addMessages(message.Messages())
		f.addEnums(message.Enums())
	}
}

func fieldLabel(field protoreflect.FieldDescriptor) string {
	switch {
	case field.IsList():
		return "repeated "
	case field.HasOptionalKeyword():
		return "optional "
	case field.ContainingOneof() != nil:
		return fmt.Sprintf("oneof %s ", field.ContainingOneof().Name())
	}
	return ""
}

func fieldType(field protoreflect.FieldDescriptor) string {
	switch {
	case field.IsMap():
		return fmt.Sprintf("map<%s, %s>", fieldType(field.MapKey()), fieldType(field.MapValue()))
	case field.Message() != nil:
		return string(field.Message().FullName())
	case field.Enum() != nil:
		return string(field.Enum().FullName())
	}
	return field.Kind().String()
}

func (f facts) addEnums(enums protoreflect.EnumDescriptors) {
	for i := range enums.Len() {
		enum := enums.Get(i)
		for j := range enum.Values().Len() {
			value := enum.Values().Get(j)
			f.addf("%s: enum value %s = %d", enum.FullName(), value.Name(), value.Number())
		}
	}
}

func (f facts) addServices(services protoreflect.ServiceDescriptors) {
	stream := map[bool]string{true: "stream "}
	for i := range services.Len() {
		methods := services.Get(i).Methods()
		for j := range methods.Len() {
			m := methods.Get(j)
			f.addf("%s: rpc (%s%s) returns (%s%s)", m.FullName(),
				stream[m.IsStreamingClient()], m.Input().FullName(), stream[m.IsStreamingServer()], m.Output().FullName())
		}
	}
}

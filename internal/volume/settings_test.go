package volume

import (
	"reflect"
	"slices"
	"testing"
)

// fill gives every field a value of its own.
func fill(t *testing.T, v reflect.Value, name string) {
	switch v.Kind() {
	case reflect.String:
		v.SetString(name)
	case reflect.Bool:
		v.SetBool(true)
	case reflect.Uint32, reflect.Uint64:
		v.SetUint(uint64(len(name)))
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(t, v.Elem(), name)
	case reflect.Struct:
		notPassed := []string{"Metrics", "Join", "Master", "Clock", "Version", "Successor"}
		for field, value := range v.Fields() {
			if !slices.Contains(notPassed, field.Name) {
				fill(t, value, name+"."+field.Name)
			}
		}
	default:
		t.Fatalf("%s is of a kind that this test cannot fill", name)
	}
}

func TestEveryFlagIsHandedOver(t *testing.T) {
	var cfg Config
	fill(t, reflect.ValueOf(&cfg).Elem(), "cfg")
	if got := configOf(cfg.settings()); !reflect.DeepEqual(got, cfg) {
		t.Errorf("got %+v, want %+v", got, cfg)
	}
}

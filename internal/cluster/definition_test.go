package cluster

import "testing"

func TestOnlySoundDefinitionsAreRead(t *testing.T) {
	for _, c := range []struct {
		key, value string
		want       definition
	}{
		{key: "fileset.a", value: `{"name":"a","epoch":5,"ended":3}`, want: definition{Name: "a", Epoch: 5, Ended: 3}},
		{key: "fileset.a", value: `{"name":"a","epoch":5,"ended":9}`, want: definition{Name: "a", Epoch: 5, Ended: 5}},
		{
			key:   "fileset.a",
			value: `{"name":"a","epoch":5,"destroyed":true}`,
			want:  definition{Name: "a", Destroyed: true, Epoch: 5, Ended: 5},
		},
		{key: "feed.a", value: `{"name":"a","id":"x","fileset":"s"}`, want: definition{Name: "a", ID: "x", Fileset: "s"}},
		{key: "fileset.a", value: `not JSON`, want: definition{damaged: true}},
		{key: "fileset.a", value: `{"name":"b"}`, want: definition{damaged: true}},
		{key: "fileset.a", value: `{"name":"a","epoch":18446744073709551615}`, want: definition{damaged: true}},
		{key: "feed.a", value: `{"name":"a","fileset":"s"}`, want: definition{damaged: true}},
		{key: "feed.a", value: `{"name":"a","id":"x"}`, want: definition{damaged: true}},
	} {
		if got := decodeDefinition(c.key, []byte(c.value)); got != c.want {
			t.Errorf("%s = %s is read as %+v, want %+v", c.key, c.value, got, c.want)
		}
	}
}

// The volume has a feed that was defined at epoch 10, after its name had ended at epoch 5.
func TestWhatTheBucketSaysOfAFeed(t *testing.T) {
	last := definition{Name: "a", ID: "x", Fileset: "s", Epoch: 10, Ended: 5}
	for name, c := range map[string]struct {
		shared          definition
		outdated, ended bool
	}{
		"the same":          {shared: last},
		"nothing":           {outdated: true},
		"damage":            {shared: definition{damaged: true}},
		"an earlier feed":   {shared: definition{Name: "a", ID: "w", Fileset: "s", Epoch: 2}, outdated: true},
		"the earlier end":   {shared: definition{Name: "a", Destroyed: true, Epoch: 5, Ended: 5}, outdated: true},
		"a later end":       {shared: definition{Name: "a", Destroyed: true, Epoch: 12, Ended: 12}, ended: true},
		"a successor":       {shared: definition{Name: "a", ID: "y", Fileset: "s", Epoch: 14, Ended: 12}, ended: true},
		"a second, unaware": {shared: definition{Name: "a", ID: "y", Fileset: "s", Epoch: 14}},
		"another fileset":   {shared: definition{Name: "a", ID: "y", Fileset: "t", Epoch: 14, Ended: 12}},
	} {
		if got := last.outdates(c.shared); got != c.outdated {
			t.Errorf("%s: the bucket is outdated: %v, want %v", name, got, c.outdated)
		}
		if got := c.shared.endsFeed(last.ID, last.Fileset, last); got != c.ended {
			t.Errorf("%s: the feed has ended: %v, want %v", name, got, c.ended)
		}
	}
}

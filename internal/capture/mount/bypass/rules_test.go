package bypass

import (
	"fmt"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

const (
	dir      = "/srv/data"
	hostRoot = "20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n"
	ourMount = "21 20 0:40 / /srv/data rw shared:9 - fuse.llfeed data:0 rw\n"
	// containerRoot is an overlay whose layers are on the host's root file system.
	containerRoot = "50 49 0:50 / / rw - overlay overlay rw,lowerdir=/var/lib/l/A:l/B,upperdir=/var/lib/u,workdir=/var/lib/w\n"
)

// spacesOf parses our own table and then others, which are held by "1", "2" and so on.
func spacesOf(t *testing.T, tables ...string) (spaces []namespace) {
	t.Helper()
	for i, text := range tables {
		table, err := mounts.ParseTable("a table", text)
		mt.Check(t, err)
		spaces = append(spaces, namespace{table: table, holder: strings.TrimPrefix(fmt.Sprint(i), "0")})
	}
	return spaces
}

func targetIn(spaces []namespace) target {
	t, _, _ := NewFinder(dir).locate(spaces[0].table)
	return t
}

func brief(ways Ways) string {
	var briefs []string
	for _, way := range ways {
		briefs = append(briefs, way.Holder+way.Path)
	}
	return strings.Join(briefs, " ")
}

func TestWaysThroughMounts(t *testing.T) {
	bind := func(root, tags string) string {
		return containerRoot + "51 50 8:1 " + root + " /data rw " + tags + "- ext4 /dev/sda1 rw\n"
	}
	root := func(tags string) string { return "30 29 8:1 / / rw " + tags + "- ext4 /dev/sda1 rw\n" }
	for name, c := range map[string]struct {
		tables []string
		want   string
	}{
		"a bare host":              {[]string{hostRoot}, ""},
		"a service":                {[]string{hostRoot, root("shared:5 master:1 ")}, ""},
		"a peer":                   {[]string{hostRoot, root("shared:1 ")}, ""},
		"a slave of a service":     {[]string{hostRoot, root("master:5 "), root("shared:5 master:1 ")}, ""},
		"an unseen master":         {[]string{hostRoot, root("master:7 ")}, ""},
		"a private copy":           {[]string{hostRoot, root("")}, "1/"},
		"another group":            {[]string{hostRoot, root("shared:6 "), root("master:6 ")}, "1/ 2/"},
		"our master":               {[]string{root("shared:5 master:1 "), hostRoot}, "1/"},
		"a host that is private":   {[]string{root(""), "40 39 8:1 /srv /srv rw master:7 - ext4 /dev/sda1 rw\n"}, "1/srv"},
		"a container elsewhere":    {[]string{hostRoot, bind("/srv/data-2", "")}, ""},
		"a private bind":           {[]string{hostRoot, bind("/srv/data", "")}, "1/data"},
		"a private bind above":     {[]string{hostRoot, bind("/srv", "")}, "1/data"},
		"a slave bind":             {[]string{hostRoot, bind("/srv/data", "master:1 ")}, ""},
		"a slave bind above":       {[]string{hostRoot, bind("/", "master:1 ")}, ""},
		"a slave bind of a part":   {[]string{hostRoot, bind("/srv/data/f", "master:1 ")}, "1/data"},
		"a bind of a deleted file": {[]string{hostRoot, bind("/srv/data/f//deleted", "")}, ""},
		"another file system":      {[]string{hostRoot, "30 29 8:2 / / rw - ext4 /dev/sda2 rw\n"}, ""},
		"a hidden copy":            {[]string{hostRoot, root("") + "31 30 0:9 / /srv rw - tmpfs none rw\n"}, ""},
		"a copy hidden in part":    {[]string{hostRoot, root("") + "31 30 0:9 / /srv/data/a rw - tmpfs none rw\n"}, "1/"},
		"a service binds in place": {[]string{hostRoot, root("master:1 ") +
			"31 30 8:1 /srv/data /srv/data rw master:1 - ext4 /dev/sda1 rw\n" +
			"32 31 8:1 /srv/data/a /srv/data/a rw master:1 - ext4 /dev/sda1 rw\n"}, ""},
		"a private bind in place": {[]string{hostRoot, root("master:1 ") +
			"31 30 8:1 /srv/data /srv/data rw - ext4 /dev/sda1 rw\n"}, "1/srv/data"},
		"a bind of ours and its copy": {[]string{
			hostRoot + "22 20 8:1 /srv/data/a /mnt rw shared:1 - ext4 /dev/sda1 rw\n",
			root("master:1 ") + "31 30 8:1 /srv/data/a /mnt rw master:1 - ext4 /dev/sda1 rw\n"}, "/mnt"},
		"other subvolumes": {[]string{"20 1 0:30 /@ / rw shared:1 - btrfs /dev/sda1 rw\n" +
			"22 20 0:30 /@home /home rw shared:2 - btrfs /dev/sda1 rw\n"}, ""},
	} {
		spaces := spacesOf(t, c.tables...)
		target := targetIn(spaces)
		mt.Equal(t, name, brief(target.mountWays(target.afterMounting(spaces))), c.want)
		mt.Equal(t, "overlays of "+name, brief(target.overlayWays(spaces, nil)), "")
	}
}

func TestTopLevelIsNoObstacle(t *testing.T) {
	spaces := spacesOf(t, "20 1 0:30 /@ / rw shared:1 - btrfs /dev/sda1 rw\n22 20 0:30 / /mnt/pool rw shared:2 - btrfs /dev/sda1 rw\n")
	target := targetIn(spaces)
	ways := target.mountWays(target.afterMounting(spaces))
	mt.Equal(t, "ways", brief(ways), "/mnt/pool")
	mt.Equal(t, "obstacles", brief(ways.Obstacles()), "")
}

func TestOverlays(t *testing.T) {
	target := targetIn(spacesOf(t, hostRoot))
	for options, want := range map[string]struct{ before, after string }{
		`lowerdir=/a:/srv/data/x\040y`:     {"/m", ""},
		`lowerdir=/a,upperdir=/srv/data/u`: {"/m", ""},
		`lowerdir+=/a,lowerdir+=/srv/data`: {"/m", ""},
		`lowerdir=/srv`:                    {"/m", "/m"},
		`lowerdir=/a\134:/srv/data`:        {"", ""},
		`lowerdir=/srv/data-2:srv/data`:    {"", ""},
	} {
		overlay := "25 20 0:50 / /m rw - overlay overlay rw," + options + "\n"
		before := target.overlayWays(spacesOf(t, hostRoot+overlay), nil)
		mounted := spacesOf(t, hostRoot+ourMount+overlay)
		mt.Equal(t, options+" before the mount", brief(before), want.before)
		mt.Equal(t, options+" from before the mount", brief(target.overlayWays(mounted, before.Keys())), want.before)
		mt.Equal(t, options+" made after the mount", brief(target.overlayWays(mounted, nil)), want.after)
	}
}

func TestExports(t *testing.T) {
	paths := parseExports("#path domain(flags)\n" +
		"/\t*(ro,root_squash,v4root,fsid=0)\n" +
		"/srv/a\\040b\t*(rw,sync)\n" +
		"/srv/a\\040b\tother(ro)\n" +
		"# /srv/expired\t*(rw)\n" +
		"/srv/refused\t*()\n" +
		"/srv/tried\t-test-client-(rw)\n")
	mt.Equal(t, "paths", fmt.Sprintf("%q", paths), `["/srv/a b"]`)

	spaces := spacesOf(t, hostRoot, hostRoot+ourMount)
	target, plain, mounted := targetIn(spaces), spaces[0].table, spaces[1].table
	all := []string{"/home", "/srv", "/srv/data/a"}
	mt.Equal(t, "offered only", brief(target.exportWays(exports{offered: all}, plain, mounted, nil)), "/srv")
	used := exports{held: all, flushed: "100"}
	before := target.exportWays(used, plain, mounted, nil)
	mt.Equal(t, "in use", brief(before), "/srv /srv/data/a")
	mt.Equal(t, "in use since before", brief(target.exportWays(used, mounted, mounted, before.Keys())), "/srv /srv/data/a")
	used.flushed = "200"
	mt.Equal(t, "in use after a flush", brief(target.exportWays(used, mounted, mounted, before.Keys())), "/srv")
}

func TestWhichWaysCountWhenSeenOnce(t *testing.T) {
	spaces := spacesOf(t,
		hostRoot+ourMount+"22 20 8:1 /srv /mnt/own rw - ext4 /dev/sda1 rw\n",
		"30 1 8:1 / /old rw - ext4 /dev/sda1 rw\n",
		containerRoot+"51 50 8:1 /srv /bound rw - ext4 /dev/sda1 rw\n",
	)
	ways := target{host: spaces[0].table[0], path: dir}.mountWays(spaces)
	mt.Equal(t, "seen twice", brief(confirmed(ways, ways)), "/mnt/own 1/old 2/bound")
	mt.Equal(t, "gone at the second reading", brief(confirmed(ways, nil)), "/mnt/own 2/bound")
	mt.Equal(t, "new at the second reading", brief(confirmed(nil, ways)), "/mnt/own 2/bound")
}

func TestABindThatIsGoneCountsInTheTableThatShowedIt(t *testing.T) {
	own := spacesOf(t, hostRoot+ourMount+"22 20 8:1 /srv /mnt/brief rw - ext4 /dev/sda1 rw\n")[0].table
	finder := NewFinder(dir)
	finder.cover = &own[1]
	ways, err := finder.LookIn(own)
	mt.Check(t, err)
	mt.Equal(t, "ways", brief(ways), "/mnt/brief")
}

-- Names and paths are text in bytea's escape form: decode(name, 'escape') gives
-- their exact bytes.

-- A stream is one life of one feed, and holds the sink's cursor.
CREATE TABLE lfs_streams (
    id           integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    volume       text NOT NULL,
    volume_uuid  uuid NOT NULL,
    feed         text NOT NULL,
    feed_uuid    uuid NOT NULL,
    fileset      text NOT NULL,
    started      timestamptz NOT NULL DEFAULT now(),
    updated      timestamptz NOT NULL DEFAULT now(),
    ended        timestamptz,
    last_seq     bigint NOT NULL DEFAULT 0,
    last_epoch   bigint NOT NULL DEFAULT 0,
    missed       bigint NOT NULL DEFAULT 0,
    needs_rescan boolean NOT NULL DEFAULT true,
    rescan_seq   bigint NOT NULL DEFAULT 0 -- the gap of a full rescan under way
);
CREATE UNIQUE INDEX lfs_streams_current ON lfs_streams (volume_uuid, feed) WHERE ended IS NULL;

-- No table has a foreign key: checking one costs more than storing the row.
CREATE TABLE lfs_entries (
    seq            bigint NOT NULL,
    epoch          bigint NOT NULL,
    cookie         bigint,
    time           timestamptz NOT NULL,
    uid            bigint,
    gid            bigint,
    pid            bigint,
    size           bigint,
    owner_uid      bigint,
    owner_gid      bigint,
    nlink          bigint,
    atime          timestamptz,
    mtime          timestamptz,
    ctime          timestamptz,
    mode           integer,
    stream         integer NOT NULL,
    result         integer NOT NULL,
    open_flags     integer,
    since          timestamptz,
    type           text NOT NULL,
    error          text,
    flags          text[] NOT NULL,
    changed        text[],
    kind           text,
    comm           text,
    fid            text COLLATE "C",
    parent_fid     text COLLATE "C",
    old_parent_fid text COLLATE "C",
    other_fid      text COLLATE "C",
    path           text COLLATE "C",
    old_path       text COLLATE "C",
    target         text COLLATE "C",
    xattr          text,
    event          text,
    subject        text,
    reason         text,
    PRIMARY KEY (stream, seq)
);
CREATE INDEX lfs_entries_time ON lfs_entries USING brin (time) WITH (autosummarize = on);

-- A row is a name in a directory, so renaming a directory changes one row. The
-- stream comes last in the indexes, so that no plan searches by it alone.
CREATE TABLE lfs_files (
    named_seq  bigint NOT NULL, -- the entry that last vouched for the name
    size       bigint,
    owner_uid  bigint,
    owner_gid  bigint,
    nlink      bigint,
    atime      timestamptz,
    mtime      timestamptz,
    ctime      timestamptz,
    mode       integer,
    stream     integer NOT NULL,
    kind       text NOT NULL,
    fid        text COLLATE "C" NOT NULL,
    parent_fid text COLLATE "C" NOT NULL,
    name       text COLLATE "C" NOT NULL,
    PRIMARY KEY (parent_fid, name, stream)
);
CREATE INDEX lfs_files_fid ON lfs_files (fid, stream);

-- What was added to each stream's fileset, and where it is.
CREATE TABLE lfs_roots (
    stream integer NOT NULL,
    fid    text COLLATE "C" NOT NULL,
    path   text COLLATE "C" NOT NULL,
    PRIMARY KEY (fid, stream)
);

CREATE VIEW lfs_paths AS
WITH RECURSIVE tree AS (
    SELECT r.path, f.*
    FROM lfs_roots r JOIN lfs_files f USING (fid, stream)
    WHERE NOT EXISTS (SELECT FROM lfs_files p WHERE p.fid = f.parent_fid AND p.stream = f.stream)
  UNION ALL
    SELECT rtrim(t.path, '/') || '/' || f.name, f.*
    FROM tree t JOIN lfs_files f ON f.parent_fid = t.fid AND f.stream = t.stream
    WHERE t.kind = 'dir'
)
SELECT s.volume, s.feed, t.stream, t.path, t.name, t.kind, t.size, t.mode, t.owner_uid, t.owner_gid,
       t.nlink, t.atime, t.mtime, t.ctime, t.fid, t.parent_fid
FROM tree t JOIN lfs_streams s ON s.id = t.stream;

-- The path of one row, found upwards, without the view's walk of the whole tree.
CREATE FUNCTION lfs_path(file lfs_files) RETURNS text
LANGUAGE sql STABLE STRICT SET search_path FROM CURRENT AS $$
    WITH RECURSIVE up (fid, parent_fid, name, below, passed) AS (
        SELECT file.fid, file.parent_fid, file.name, '' COLLATE "C", ARRAY[file.fid]
      UNION ALL
        SELECT p.fid, p.parent_fid, p.name, '/' || up.name || up.below, up.passed || p.fid
        FROM up JOIN lfs_files p ON p.fid = up.parent_fid AND p.stream = file.stream
        WHERE p.fid <> ALL (up.passed)
    )
    SELECT CASE up.below WHEN '' THEN r.path ELSE rtrim(r.path, '/') || up.below END
    FROM up JOIN lfs_roots r ON r.fid = up.fid AND r.stream = file.stream
    ORDER BY cardinality(up.passed) DESC LIMIT 1
$$;

-- Written for SQLite. For PostgreSQL the driver renames the three types.
-- Times are microseconds since the Unix epoch. All free text is in blobs, so that NUL bytes break nothing.

-- One row for each trigger. Every change to a trigger's other rows is made under this row's lock.
CREATE TABLE queues (
    id INTEGER PRIMARY KEY,
    uid TEXT NOT NULL UNIQUE,
    namespace TEXT NOT NULL,
    namespace_uid TEXT NOT NULL,
    name TEXT NOT NULL,
    bytes INTEGER NOT NULL,
    wake_at INTEGER NOT NULL,
    state BLOB NOT NULL,
    claims BLOB NOT NULL
);
CREATE INDEX queues_by_name ON queues (namespace_uid, name);

-- `subject` is a hash, or 0 for none. A row that waits behind its subject is due at the largest integer.
-- `waited` is 1 once `due` is no longer `accepted_at`.
CREATE TABLE deliveries (
    id INTEGER PRIMARY KEY,
    queue INTEGER NOT NULL,
    subject INTEGER NOT NULL,
    due INTEGER NOT NULL,
    accepted_at INTEGER NOT NULL,
    waited INTEGER NOT NULL,
    size INTEGER NOT NULL,
    progress BLOB NOT NULL,
    event BLOB NOT NULL
);
CREATE INDEX deliveries_by_due ON deliveries (queue, due, id, size);
CREATE INDEX deliveries_by_subject ON deliveries (queue, subject, id) WHERE subject <> 0;
CREATE INDEX deliveries_that_waited ON deliveries (queue, accepted_at) WHERE waited = 1;

-- Digests of the event ids of the last 24 hours.
CREATE TABLE seen (
    id INTEGER PRIMARY KEY,
    digest INTEGER NOT NULL,
    at INTEGER NOT NULL
);

-- Rows of `seen` that have not been moved there yet, as 16 bytes each. Only SQLite uses it.
CREATE TABLE seen_log (
    id INTEGER PRIMARY KEY,
    at INTEGER NOT NULL,
    keys BLOB NOT NULL
);

-- `record` holds one or more attempts as lines of JSON, and `number` is that of the last.
CREATE TABLE attempts (
    queue INTEGER NOT NULL,
    number INTEGER NOT NULL,
    at INTEGER NOT NULL,
    record BLOB NOT NULL,
    PRIMARY KEY (queue, number)
);

-- `phase` is 0 pending, 1 in a replay, 2 resolved. `shown` is 1 if it has a FailedDelivery, or is about to.
-- `dirty` is 1 while that object is behind.
CREATE TABLE letters (
    id INTEGER PRIMARY KEY,
    queue INTEGER NOT NULL,
    name TEXT NOT NULL,
    phase INTEGER NOT NULL,
    shown INTEGER NOT NULL,
    dirty INTEGER NOT NULL,
    changed_at INTEGER NOT NULL,
    state BLOB NOT NULL
);
CREATE INDEX letters_in_order ON letters (queue, phase, shown, id);
CREATE INDEX letters_by_age ON letters (queue, phase, changed_at);
CREATE INDEX letters_by_name ON letters (name);
CREATE INDEX letters_shown ON letters (dirty, id) WHERE shown = 1;

CREATE TABLE letter_events (
    id INTEGER PRIMARY KEY,
    event BLOB NOT NULL
);

-- The last state of each watched object, and the last instant of each schedule.
CREATE TABLE checkpoints (
    queue INTEGER NOT NULL,
    source TEXT NOT NULL,
    name TEXT NOT NULL,
    state BLOB NOT NULL,
    PRIMARY KEY (queue, source, name)
);

-- Rises whenever the leader is about to write the status of a new generation in the namespace.
CREATE TABLE views (
    namespace TEXT PRIMARY KEY,
    version INTEGER NOT NULL
);

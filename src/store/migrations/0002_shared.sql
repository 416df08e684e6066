-- Format 2. No delivery is moved or rewritten, so this takes no room, and no longer for a larger backlog.

-- These three make every write of a replica that knows only format 1 fail, and so every post to it.
ALTER TABLE queues RENAME COLUMN claims TO open_claims;
ALTER TABLE views RENAME COLUMN version TO number;
UPDATE meta SET name = 'leader-term' WHERE name = 'term';

-- `bytes` is what a queue must keep. These two give way when its namespace is short of room.
ALTER TABLE queues ADD COLUMN log_bytes INTEGER NOT NULL DEFAULT 0;
ALTER TABLE queues ADD COLUMN resolved_bytes INTEGER NOT NULL DEFAULT 0;
-- Rises with each change to the row.
ALTER TABLE queues ADD COLUMN revision INTEGER NOT NULL DEFAULT 0;

-- Events that several rows need, or that are too large to be read along with a row.
CREATE TABLE payloads (
    id INTEGER PRIMARY KEY,
    attributes BLOB NOT NULL,
    data BLOB NOT NULL
);

-- How many rows hold each payload: `kept` are those that must stay, and `spare` those that give way. It goes with the last.
-- `sharers` is how many deliveries it was stored for.
CREATE TABLE holds (
    id INTEGER PRIMARY KEY,
    namespace TEXT NOT NULL,
    counted INTEGER NOT NULL,
    sharers INTEGER NOT NULL,
    kept INTEGER NOT NULL,
    spare INTEGER NOT NULL
);

-- The bytes of each namespace's payloads, by the stronger kind of hold that is on them.
CREATE TABLE accounts (
    namespace TEXT PRIMARY KEY,
    kept INTEGER NOT NULL,
    spare INTEGER NOT NULL
);

-- `payload` is 0 if the event is in the row. `counted` is the row's part of its queue's bytes, or 0 if that is `size`.
ALTER TABLE deliveries ADD COLUMN payload INTEGER NOT NULL DEFAULT 0;
ALTER TABLE deliveries ADD COLUMN counted INTEGER NOT NULL DEFAULT 0;

-- Deliveries that are acknowledged and have no rows yet. They come after all of the queue's rows.
CREATE TABLE parcels (
    id INTEGER PRIMARY KEY,
    queue INTEGER NOT NULL,
    accepted_at INTEGER NOT NULL,
    count INTEGER NOT NULL,
    entries BLOB NOT NULL
);
CREATE INDEX parcels_in_order ON parcels (queue, id);

-- A letter with a payload has no row in `letter_events`.
ALTER TABLE letters ADD COLUMN payload INTEGER NOT NULL DEFAULT 0;

-- `failed` is 1 or 0, and 2 for a row of format 1, which may hold both. With `payload`, that has the request's body.
ALTER TABLE attempts ADD COLUMN failed INTEGER NOT NULL DEFAULT 2;
ALTER TABLE attempts ADD COLUMN payload INTEGER NOT NULL DEFAULT 0;

-- One feed for each kind and scope that is watched. Its objects take the place of each trigger's own checkpoints.
CREATE TABLE feeds (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE
);

-- The states of a feed's objects, in the order of their ids. An older one stays only while a follower that is behind needs it.
CREATE TABLE objects (
    id INTEGER PRIMARY KEY,
    feed INTEGER NOT NULL,
    name TEXT NOT NULL,
    deleted INTEGER NOT NULL,
    version TEXT NOT NULL,
    digest TEXT NOT NULL,
    size INTEGER NOT NULL,
    state BLOB NOT NULL
);
CREATE INDEX objects_by_name ON objects (feed, name, id, deleted);
CREATE INDEX objects_in_order ON objects (feed, id);

-- An entry of a trigger's `resources`, in one scope. It has seen its feed up to `seen`, which is -1 until it has started,
-- and the largest integer while it is in step. While it goes through the objects that were there, `joined` is their end.
CREATE TABLE followers (
    id INTEGER PRIMARY KEY,
    queue INTEGER NOT NULL,
    source TEXT NOT NULL,
    feed INTEGER NOT NULL,
    seen INTEGER NOT NULL,
    joined INTEGER NOT NULL,
    UNIQUE (queue, source)
);
CREATE INDEX followers_by_feed ON followers (feed);

-- Rows that could not be read. `content` is a JSON object of their columns, with blobs in base64.
CREATE TABLE set_aside (
    origin TEXT NOT NULL,
    id INTEGER NOT NULL,
    queue INTEGER NOT NULL,
    at INTEGER NOT NULL,
    cause TEXT NOT NULL,
    content BLOB NOT NULL,
    PRIMARY KEY (origin, id)
);

-- Values of request annotations that were acted on. They go by names, so that they outlive a trigger and its namespace.
CREATE TABLE past_requests (
    namespace TEXT NOT NULL,
    name TEXT NOT NULL,
    request TEXT NOT NULL,
    digest TEXT NOT NULL,
    succeeded INTEGER NOT NULL,
    acted_at INTEGER NOT NULL,
    seen_at INTEGER NOT NULL,
    PRIMARY KEY (namespace, name, request, digest)
);

-- A trigger's alert for one object. `phase`, `since` and `due` repeat what follows from `state`, to be searched by.
CREATE TABLE alerts (
    id INTEGER PRIMARY KEY,
    queue INTEGER NOT NULL,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    namespace TEXT NOT NULL,
    phase INTEGER NOT NULL,
    since INTEGER NOT NULL,
    due INTEGER NOT NULL,
    counted INTEGER NOT NULL,
    state BLOB NOT NULL,
    UNIQUE (queue, kind, name)
);
CREATE INDEX alerts_by_time ON alerts (queue, kind, due);

-- What alerts have said, until the trigger has filtered it and has room for it.
CREATE TABLE alert_messages (
    id INTEGER PRIMARY KEY,
    queue INTEGER NOT NULL,
    alert TEXT NOT NULL,
    reminder INTEGER NOT NULL,
    counted INTEGER NOT NULL,
    event BLOB NOT NULL
);
CREATE INDEX alert_messages_in_order ON alert_messages (queue, id);

-- The alerts for which a Firing was queued, and no Resolved yet.
CREATE TABLE announced (
    queue INTEGER NOT NULL,
    alert TEXT NOT NULL,
    PRIMARY KEY (queue, alert)
);

-- The keys of `oncePer`, and when each last let an event through.
CREATE TABLE once_keys (
    queue INTEGER NOT NULL,
    digest BLOB NOT NULL,
    at INTEGER NOT NULL,
    PRIMARY KEY (queue, digest)
);
CREATE INDEX once_keys_by_age ON once_keys (queue, at);

-- Each trigger's successes and failures by the minute and by the hour. The latest minute is in its queue's row.
CREATE TABLE activity (
    queue INTEGER PRIMARY KEY,
    counts BLOB NOT NULL
);

-- Delivered events, under the ids of their deliveries' rows. They are counted in `log_bytes`, and give way as the log does.
CREATE TABLE history (
    id INTEGER PRIMARY KEY,
    queue INTEGER NOT NULL,
    at INTEGER NOT NULL,
    delivery TEXT NOT NULL,
    event_digest INTEGER NOT NULL,
    attempts INTEGER NOT NULL,
    payload INTEGER NOT NULL,
    size INTEGER NOT NULL,
    event BLOB NOT NULL,
    UNIQUE (queue, delivery)
);
CREATE INDEX history_in_order ON history (queue, id);
CREATE INDEX history_by_age ON history (queue, at, id);
CREATE INDEX history_by_event ON history (queue, event_digest);

-- Format 1 counted a pending letter's event and nothing else of letters or the log. The sums repeat `footprint`.
UPDATE queues SET
    log_bytes = coalesce((
        SELECT sum(64 + CASE WHEN n < 4096 THEN 4096 / (4096 / n) ELSE n END)
        FROM (SELECT length(record) + 48 AS n FROM attempts WHERE queue = queues.id) AS sizes
    ), 0),
    resolved_bytes = coalesce((
        SELECT sum(128 + CASE WHEN s < 4096 THEN 4096 / (4096 / s) ELSE s END + CASE WHEN e < 4096 THEN 4096 / (4096 / e) ELSE e END)
        FROM (
            SELECT length(state) + 48 AS s, coalesce((SELECT length(event) FROM letter_events WHERE id = letters.id), 0) + 48 AS e
            FROM letters WHERE queue = queues.id AND phase = 2
        ) AS sizes
    ), 0),
    bytes = bytes + coalesce((
        SELECT sum(128 + CASE WHEN s < 4096 THEN 4096 / (4096 / s) ELSE s END + CASE WHEN e < 4096 THEN 4096 / (4096 / e) ELSE e END
            - CASE WHEN phase = 0 THEN e - 48 ELSE 0 END)
        FROM (
            SELECT phase, length(state) + 48 AS s, coalesce((SELECT length(event) FROM letter_events WHERE id = letters.id), 0) + 48 AS e
            FROM letters WHERE queue = queues.id AND phase < 2
        ) AS sizes
    ), 0);

-- Ballast. It is deleted when the volume is full, so that there is room to drain.
CREATE TABLE reserve (
    id INTEGER PRIMARY KEY,
    filler BLOB NOT NULL
);

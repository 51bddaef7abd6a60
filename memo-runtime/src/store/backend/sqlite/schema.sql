CREATE TABLE IF NOT EXISTS memo_v1_records (
    id INTEGER PRIMARY KEY,
    key BLOB NOT NULL UNIQUE,
    until INTEGER,
    record BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS memo_v1_records_until ON memo_v1_records (until) WHERE until NOT NULL;
CREATE TABLE IF NOT EXISTS memo_v1_leases (
    key BLOB PRIMARY KEY,
    owner INTEGER NOT NULL,
    until INTEGER NOT NULL
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS memo_v1_log (
    id INTEGER PRIMARY KEY,
    notice BLOB NOT NULL
);

CREATE TABLE IF NOT EXISTS tokenkeeper (
    key text COLLATE "C" PRIMARY KEY,
    record bytea,
    damaged bytea,
    holder bytea,
    lease_until timestamptz
) WITH (fillfactor = 50);

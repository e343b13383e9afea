-- A parsed file's samples, with null in the columns that it has no need of. `wall` is when each one's clock was read:
-- the items of a list, and the epochs of a device that was set once, are elapsed time from there.
CREATE OR REPLACE TEMP VIEW stored AS
SELECT
    * REPLACE (coalesce(segment, 0) AS segment),
    coalesce(getvariable('clock_set_at')::TIMESTAMP, time - to_microseconds(elapsed), time) AS wall
FROM (
    FROM read_parquet(getvariable('path'), hive_partitioning = false)
    UNION ALL BY NAME
    SELECT NULL::BIGINT AS length, NULL::INT AS utc_offset, NULL::VARCHAR AS key, NULL::VARCHAR AS prefer,
        NULL::VARCHAR AS deleted, NULL::INT AS segment, NULL::BIGINT AS elapsed
    WHERE false
);

-- Writes a clean sensor file's samples as they are read. Every time must be spelled as `quick` says, and any cell that
-- is not plain raises an error. The careful steps then take over.
COPY (
    SELECT
        line, participant,
        {read_time}(time) AS time,
        getvariable('quick').is_naive AS is_naive,
        CASE
            WHEN len(getvariable('quick').sentinels) > 0
                AND list_contains(getvariable('quick').sentinels::DOUBLE[], try_cast(value AS DOUBLE)) THEN NULL
            ELSE coalesce(
                try_cast(value AS DOUBLE), CASE WHEN value NOT IN ('NA', 'NULL', '.', '') THEN error('not plain') END
            )
        END AS value,
        {optional}
    FROM chosen
-- A dictionary pays for ids and counts. A low limit gives it up sooner for lines and times.
) TO $target (FORMAT parquet, PARQUET_VERSION v2, WRITE_BLOOM_FILTER false, DICTIONARY_SIZE_LIMIT 4096);

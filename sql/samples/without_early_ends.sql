-- The other placed samples.
COPY (
    FROM read_parquet(getvariable('placed'), hive_partitioning = false) WHERE length >= 0 OR length IS NULL OR value IS NULL
    ORDER BY line, time
) TO $target (FORMAT parquet, PARQUET_VERSION v2, WRITE_BLOOM_FILTER false);

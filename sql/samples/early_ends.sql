-- The placed samples that have a value and end before they start.
SELECT line, participant FROM read_parquet($path, hive_partitioning = false) WHERE length < 0 AND value IS NOT NULL ORDER BY line;

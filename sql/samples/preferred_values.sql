-- The values of the column that `prefer` names.
SELECT DISTINCT prefer FROM read_parquet($path, hive_partitioning = false) WHERE prefer IS NOT NULL ORDER BY 1 LIMIT $most;

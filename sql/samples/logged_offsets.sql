-- Each participant's offsets from UTC, with the first and last instant that each is logged at.
SELECT {segment} AS segment, participant, utc_offset, epoch_us(min(time)), epoch_us(max(time))
FROM read_parquet($path, hive_partitioning = false) WHERE utc_offset <> 0 GROUP BY 1, 2, 3 ORDER BY ALL;

-- Of each segment's dates, one that shows the order of day and month, and one that could be read either way.
SELECT
    segment,
    strftime(min(time) FILTER (day(time) > 12), $pattern),
    strftime(min(time) FILTER (day(time) <= 12 AND day(time) <> month(time)), $pattern)
FROM (SELECT {segment} AS segment, min(time) AS time FROM read_parquet($path, hive_partitioning = false) GROUP BY 1, time::DATE)
GROUP BY segment ORDER BY segment;

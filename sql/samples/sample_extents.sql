-- What each piece of a parsed file holds for each participant. Later steps use this to leave most files unopened.
SELECT
    line // $piece_lines AS piece, {segment} AS of_segment, participant, {counter} AS counter, value IS NOT NULL AS has_value,
    count(*) AS rows, min(line) AS first_line, max(line) AS last_line,
    epoch_us(min(time)) AS first_time, epoch_us(max(time)) AS last_time, coalesce(max({length}), 0) AS longest,
    -- What the quick pass does not check row by row.
    count(time) = rows AND if_plausible(min(time)) IS NOT NULL AND if_plausible(max(time)) IS NOT NULL
        AND coalesce(isfinite(max(value)) AND isfinite(min(value)), true) AND coalesce(min({length}), 0) >= 0 AS is_plain
FROM read_parquet($path, hive_partitioning = false)
GROUP BY 1, 2, 3, 4, 5
ORDER BY ALL;

-- What each piece of a parsed file holds for each participant. Later steps use this to leave most files unopened.
SELECT
    *,
    coalesce(participant = participant_id(clean(participant)) AND timed = rows AND largest < 'inf'::DOUBLE, false)
        AND if_plausible(make_timestamp(first_time)) IS NOT NULL
        AND if_plausible(make_timestamp(last_time)) IS NOT NULL AS is_plain
FROM (
    SELECT
        line // $piece_lines AS piece, participant, value IS NOT NULL AS has_value, count(*) AS rows,
        min(line) AS first_line, max(line) AS last_line,
        epoch_us(min(time)) AS first_time, epoch_us(max(time)) AS last_time,
        count(time) AS timed, coalesce(max(abs(value)), 0) AS largest
    FROM read_parquet($path, hive_partitioning = false)
    GROUP BY ALL
)
ORDER BY piece, participant, has_value;

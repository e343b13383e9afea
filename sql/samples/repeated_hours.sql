-- The fields of each `RepeatedHour`.
SELECT series.segment, series.participant, strftime(wall, '%Y-%m'), count(*) FILTER (is_guess), bool_or(runs_backward)
FROM second_pass JOIN (
    SELECT series, NOT bool_and(is_repeated) AND arg_min(wall, position) > arg_max(wall, position) AS runs_backward
    FROM clock_rows GROUP BY series
) USING (series)
GROUP BY 1, 2, 3 ORDER BY ALL;

-- For each participant, when each type, unit or device occurs. The labels are the cells of the view `chosen`.
SELECT participant, place::INT AS place, label, epoch_us(min(time)) AS first_time, epoch_us(max(time)) AS last_time
FROM (
    SELECT participant, time, unnest(labels) AS label, generate_subscripts(labels, 1) - 1 AS place
    FROM (SELECT line, list_value(*COLUMNS(* EXCLUDE (line))) AS labels FROM chosen)
    JOIN read_parquet(getvariable('parsed'), hive_partitioning = false) USING (line)
    WHERE value IS NOT NULL
)
WHERE label <> ''
GROUP BY participant, place, label
QUALIFY row_number() OVER (PARTITION BY participant, place ORDER BY label) <= getvariable('most_labels')
ORDER BY ALL;

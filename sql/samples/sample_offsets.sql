-- The offsets that each kept sample's wall-clock time can have, and its rows as calendar/second_pass.sql needs them.
CREATE OR REPLACE TEMP VIEW offsets AS
SELECT
    zoned.*, coalesce(early, 0) AS early, coalesce(late, 0) AS late,
    {'segment': segment, 'participant': participant, 'key': coalesce(key, ''), 'prefer': coalesce(prefer, '')} AS series
FROM zoned
LEFT JOIN wall_offsets ON zoned.zone = wall_offsets.zone AND epoch_us(wall) // 900000000 = quarter
WHERE NOT is_deleted;

CREATE OR REPLACE TEMP VIEW clock_rows AS
SELECT
    series, line AS position, coalesce(min(wall) FILTER (early <> late), min(wall)) AS wall,
    bool_or(early <> late) AS is_repeated
FROM offsets GROUP BY series, line;

SELECT count(*) > 0 FROM wall_offsets WHERE early <> late;

-- Settings and macros for every database. Databases are in memory; all that lasts is Parquet.
SET GLOBAL TimeZone = 'UTC';

-- A cell without stray spaces or invisible marks, and null if it is one of the usual spellings of "missing".
-- Most cells are plainly neither, and skip the slow functions.
CREATE MACRO trimmed(cell) AS
    nfc_normalize(trim(cell, ' ' || chr(9) || chr(10) || chr(13) || chr(160) || chr(8203) || chr(8239) || chr(65279)));
CREATE MACRO unless_missing(cell) AS CASE WHEN lower(cell) NOT IN ('', 'na', 'nan', 'null', '.') THEN cell END;
CREATE MACRO clean(cell) AS
    CASE WHEN regexp_full_match(cell, '[0-9A-MO-Za-mo-z]([ -~]*[!-~])?') THEN cell ELSE unless_missing(trimmed(cell)) END;

-- Ids are text, but the number 7 is written 7.0 by whatever stored it as a float.
CREATE MACRO participant_id(cell) AS regexp_replace(cell, '^(0|[1-9][0-9]*)\.0+$', '\1');

-- Outside these years a time is a device's unset clock or a misreading.
CREATE MACRO if_plausible(moment) AS
    CASE WHEN moment >= TIMESTAMP '1971-01-01' AND moment < TIMESTAMP '2200-01-01' THEN moment END;

-- All time-zone conversion happens in DuckDB, because each library carries its own rules and they disagree.
CREATE MACRO wall_time(zone, instant) AS timezone(zone, instant::TIMESTAMPTZ);
CREATE MACRO utc_offset(zone, instant) AS epoch_us(wall_time(zone, instant)) - epoch_us(instant);

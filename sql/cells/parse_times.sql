-- Reads each distinct text of `time_cells` as a wall-clock time and, if it states one, an offset from UTC.
-- A date such as 1/2/2017 gets both readings; the caller settles the order over the whole source.
CREATE OR REPLACE TEMP TABLE times AS
WITH serials AS (
    SELECT
        text,
        try_cast(replace(text, ',', '.') AS DOUBLE) * 86400 AS seconds,
        -- What its last digit is worth, in seconds. Five digits stand before the decimal mark.
        86400 * pow(10, 5 - strlen(regexp_replace(text, '[eE].*|\D', '', 'g'))) AS last_digit
    FROM (SELECT DISTINCT text FROM time_cells WHERE getvariable('excel'))
    WHERE seconds BETWEEN 0 AND 1e10
),
-- A serial day is a rounded number, so it stands for the roundest time that would be written with its digits.
serial_times AS (
    SELECT text, TIMESTAMP '1899-12-30' + to_milliseconds(round(1000 * CASE
        -- A column of whole seconds may have been cut short, or have drifted as a formula was filled down.
        WHEN bool_and(abs(seconds - round(seconds)) <= greatest(last_digit, 0.02)) OVER () THEN round(seconds)
        -- An exact time, such as 21.6 seconds in .00025, is short only because its zeros were left off.
        WHEN abs(seconds - round(seconds, 2)) < 1e-5 THEN seconds
        WHEN abs(seconds - round(seconds)) <= last_digit / 2 THEN round(seconds)
        WHEN abs(seconds - round(seconds, 1)) <= last_digit / 2 THEN round(seconds, 1)
        WHEN abs(seconds - round(seconds, 2)) <= last_digit / 2 THEN round(seconds, 2)
        ELSE seconds
    END)) AS serial_time
    FROM serials
),
texts AS (
    SELECT
        text,
        if_plausible(CASE
            WHEN getvariable('excel') THEN serial_time
            WHEN contains(getvariable('pattern'), '%Z') AND has_ambiguous_zone(text) THEN NULL
            WHEN getvariable('has_pattern') THEN try_strptime(text, getvariable('pattern'))::TIMESTAMP
        END) AS as_told,
        is_iso_time(text) AS is_iso,
        -- Twelve or fourteen digits are a date and a time without separators.
        regexp_full_match(text, '(\d{9,10}|\d{13}|\d{16}|\d{19})([.,]\d+)?') AS is_epoch,
        -- Excel shows a long number as 1.46057E+12, and saves no more of it than that.
        regexp_full_match(text, '\d\.\d+[eE]\+?(0?9|12|15|18)')
            AND NOT regexp_full_match(text, '\d\.\d{1,5}E\+\d+') AS is_scientific
    FROM (SELECT DISTINCT text FROM time_cells WHERE text IS NOT NULL) LEFT JOIN serial_times USING (text)
),
tidied AS (
    SELECT
        text,
        -- A typed time of day may hold its date too, and then joining the two columns repeats it.
        lower(replace(CASE WHEN text[:10] = text[12:21] THEN text[12:] ELSE text END, chr(8239), ' ')) AS lowered,
        regexp_replace(lowered, '^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+', '') AS without_weekday,
        -- JavaScript, Java and Go name the zone after its offset.
        regexp_replace(without_weekday, '([+-]\d\d:?\d\d|\dz)( \(.*\)|\[.*\]| [a-z]{3,5})$', '\1') AS without_zone_name,
        -- C and Java put the year last.
        regexp_replace(without_zone_name, '^([a-z]{3} +\d\d?) (\d\d:.*) (\d{4})$', '\1 \3 \2') AS date_first,
        regexp_replace(date_first, '^(\d{8})[t _]?(\d\d)(\d\d)(\d\d)?', '\1 \2:\3:\4') AS tidy
    FROM texts WHERE as_told IS NULL AND NOT is_iso AND NOT is_epoch AND NOT is_scientific
),
pieces AS (
    SELECT text, regexp_extract(
        tidy,
        '^(.+?)(?:(?:\s+at\s+|[t\s,:_]+)(\d{1,2})[:.](\d\d)(?:[:.](\d\d)([.,]\d+)?|:)?\s*(?:([ap])\.?m\.?)?'
            || '\s*(z|utc|gmt)?\s*(?:([+-])([01]?\d)(?::?([0-5]\d))?)?)?$',
        ['date', 'hour', 'minute', 'second', 'fraction', 'half', 'utc', 'sign', 'offset_hours', 'offset_minutes']
    ) AS part
    FROM tidied
),
spelled AS (
    SELECT
        text,
        regexp_replace(regexp_replace(regexp_replace(
            part.date, '(\d)(st|nd|rd|th)\b', '\1'), '\bsept\b', 'sep'), '[\s,./-]+', ' ', 'g'
        ) AS date,
        nullif(regexp_extract(part.date, '^\d{1,2}([./-]) ?\d{1,2}[./-] ?\d{4}$', 1)
            || regexp_extract(part.date, '^\d{1,2}([./])\d{1,2}[./]\d\d$', 1), '') AS separator,
        coalesce(try_cast(part.hour AS BIGINT), 0) AS hour,
        coalesce(try_cast(part.minute AS BIGINT), 0) AS minute,
        coalesce(try_cast(part.second AS BIGINT), 0) AS second,
        CASE
            WHEN minute > 59 OR second > 60 THEN NULL
            WHEN part.half <> '' THEN CASE WHEN hour <= 12 THEN hour % 12 + if(part.half = 'p', 12, 0) END
            WHEN hour < 24 OR (hour = 24 AND minute + second = 0) THEN hour
        END * 3600000000 + minute * 60000000 + second * 1000000
            + rpad(part.fraction[2:7], 6, '0')::BIGINT AS since_midnight,
        CASE
            WHEN part.sign <> '' THEN (part.sign || '60')::INT
                * (part.offset_hours::INT * 60 + coalesce(try_cast(part.offset_minutes AS INT), 0))
            WHEN part.utc <> '' THEN 0
        END AS offset_seconds,
        part.hour = '' AS is_date
    FROM pieces
),
readings AS (
    SELECT text, as_told AS day_first, as_told AS month_first, NULL::VARCHAR AS separator,
        CASE WHEN contains(lower(getvariable('pattern')), '%z') OR ends_with(text, 'Z') THEN 0 END AS offset_seconds,
        CASE WHEN getvariable('excel') THEN as_told::TIME = TIME '00:00'
            ELSE NOT regexp_matches(getvariable('pattern'), '%-?[HIcXT]') END AS is_date
    FROM texts WHERE as_told IS NOT NULL
    UNION ALL
    SELECT text, iso_wall(text) AS wall, wall, NULL, iso_offset(text), false
    FROM texts WHERE as_told IS NULL AND is_iso
    UNION ALL
    -- Seconds, milliseconds, microseconds or nanoseconds since 1970, told apart by their length.
    SELECT text, make_timestamp((CASE strlen(regexp_extract(text, '^\d+'))
        WHEN 19 THEN text[:16]::DOUBLE
        WHEN 16 THEN replace(text, ',', '.')::DOUBLE
        WHEN 13 THEN replace(text, ',', '.')::DOUBLE * 1e3
        ELSE replace(text, ',', '.')::DOUBLE * 1e6
    END)::BIGINT) AS wall, wall, NULL, 0, false
    FROM texts WHERE as_told IS NULL AND is_epoch
    UNION ALL
    SELECT text, make_timestamp((text::DOUBLE * pow(10, 15 - floor(log10(text::DOUBLE))))::BIGINT) AS wall, wall, NULL, 0, false
    FROM texts WHERE as_told IS NULL AND is_scientific
    UNION ALL
    SELECT
        text,
        CASE
            WHEN separator IS NOT NULL THEN try_strptime(date, ['%d %m %y', '%d %m %Y'])
            WHEN regexp_full_match(date, '\d{8}') THEN try_strptime(date, '%Y%m%d')
            WHEN regexp_matches(date, '^\d{4} ') THEN try_strptime(date, ['%Y %m %d', '%Y %b %d', '%Y %B %d'])
            ELSE try_strptime(date, [
                '%d %b %y', '%d %b %Y', '%d %B %Y', '%b %d %y', '%b %d %Y', '%B %d %Y', '%d%b%y', '%d%b%Y'
            ])
        END + to_microseconds(since_midnight) AS wall,
        CASE
            WHEN separator IS NULL THEN wall
            ELSE try_strptime(date, ['%m %d %y', '%m %d %Y']) + to_microseconds(since_midnight)
        END,
        separator,
        offset_seconds,
        is_date
    FROM spelled
)
SELECT
    text, if_plausible(day_first) AS day_first, if_plausible(month_first) AS month_first, offset_seconds, separator, is_date
FROM readings;

-- For each separator, one date that can only be day first, one only month first, and one that could be either.
SELECT
    separator,
    min(text) FILTER (day_first IS NOT NULL AND month_first IS NULL) AS day_first,
    min(text) FILTER (month_first IS NOT NULL AND day_first IS NULL) AS month_first,
    min(text) FILTER (day_first <> month_first) AS either
FROM times WHERE separator IS NOT NULL GROUP BY separator ORDER BY separator;

-- Each id in the view `chosen`, with the devices that its rows list and the number of those rows.
WITH written AS (
    SELECT COLUMNS(* EXCLUDE (line)), count(*) AS row_count FROM chosen GROUP BY ALL
),
listed AS (
    SELECT
        participant, row_count,
        regexp_extract_all(concat_ws(',', *COLUMNS('^devices')), getvariable('device_pattern')) AS devices
    FROM written
)
SELECT
    participant_id(clean(participant)), list_transform(devices, lambda device: participant_id(clean(device))), row_count
FROM listed;

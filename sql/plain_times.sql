-- Each of `time_cells`, in the order given, if it is in the one spelling that needs no comparison with the others.
SELECT CASE WHEN is_iso_time(text) THEN if_plausible(iso_wall(text)) END AS wall,
    CASE WHEN wall IS NOT NULL THEN iso_offset(text) END AS offset_seconds
FROM time_cells;

-- The rows of each segment of a batch that `where` leaves out.
SELECT {part}::INT AS part, count(*), min(line), max(line) FROM {rows} WHERE {verdict} IS NOT NULL GROUP BY 1 ORDER BY 1;

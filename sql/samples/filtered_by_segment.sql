-- The rows of each segment of a batch that `where` leaves out.
SELECT {segment}::INT AS segment, count(*), min(line), max(line) FROM {rows} WHERE {verdict} IS NOT NULL GROUP BY 1 ORDER BY 1;

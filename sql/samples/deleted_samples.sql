-- The samples that a later export withdrew.
SELECT segment, participant, count(*) AS rows, min(line) AS line, max(line) AS last_line
FROM zoned WHERE is_deleted GROUP BY segment, participant ORDER BY segment, participant;

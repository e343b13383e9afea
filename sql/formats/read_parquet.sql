-- Typed cells become text, so that every format goes through the same parsing. They are taken by position.
CREATE OR REPLACE TEMP VIEW raw AS
SELECT row_number() OVER () AS line{cells}
FROM read_parquet(getvariable('path'), hive_partitioning = false);

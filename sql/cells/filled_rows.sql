-- Whether each row of the view `chosen`, in order, has a cell that is not missing.
WITH rows AS (SELECT list_value(*COLUMNS(* EXCLUDE (line))) AS cells FROM chosen)
SELECT list_bool_or(list_transform(cells, lambda cell: clean(cell) IS NOT NULL)) AS is_filled FROM rows;

-- An expression of the plan, computed as a source's `columns` would compute it, for each row in order.
SELECT ({value})::VARCHAR AS value, ({misfit}) IS NOT NULL AS has_misfit FROM expression_inputs;

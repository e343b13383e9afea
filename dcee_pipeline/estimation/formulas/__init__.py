"""R-style formulas, from text to a design matrix.

`formula_syntax` parses the text, `formula_functions` lists what it may call, and `terms` expands it into terms. These
three import nothing heavy, so a study file is checked quickly. `formula_values` evaluates the variables on a table,
`bases` builds splines and polynomials, and `design_matrix` puts the columns together.

The parser is our own because formulaic evaluates Python, reads `^` inside `I()` as XOR, lacks `ns()` and takes a
second to import.
"""

"""R-style formulas: `syntax` and `terms` read one, `values` and `design` turn it into a matrix.

The parser is our own because formulaic evaluates Python, reads `^` inside `I()` as XOR, lacks `ns()` and takes a
second to import. Here a formula can name only what `functions` lists, and checking one imports nothing heavy.
"""

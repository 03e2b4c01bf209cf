"""The spec, its formulas and its expression language. Imports no numerical library."""

"""Matrix models and projection. They take draws as arrays, and know no family."""

"""Tables, MARK files, capture histories and formulas."""

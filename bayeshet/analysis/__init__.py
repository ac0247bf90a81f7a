"""Work over many fits."""

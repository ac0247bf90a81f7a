"""Other programs' answers beside ours. A topic is a function from the data folder to its rows."""

"""One run: loading its study, its options, its result and its files."""

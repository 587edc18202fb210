"""Each command's `SUMMARY`, `NOTES`, `EXAMPLES` and `add_flags`, apart from the code it runs."""

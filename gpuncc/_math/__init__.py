"""Array-level mathematics, written once against the array API."""

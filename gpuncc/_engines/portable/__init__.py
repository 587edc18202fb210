"""Every operation, written once against the array API. It is the reference for the others."""

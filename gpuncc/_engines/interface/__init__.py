"""What each operation takes and gives. It is all that other layers know of the engines."""

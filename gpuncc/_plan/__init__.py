"""Checks arguments once, broadcasts, pads and cuts the work into chunks."""

"""Whole jobs, built from searches and from the engines' operations."""

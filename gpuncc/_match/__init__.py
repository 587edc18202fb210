"""The search behind `Matcher`: maps, best windows, peak lists and sub-pixel positions."""

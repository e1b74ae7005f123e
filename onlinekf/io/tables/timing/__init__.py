"""A sheet's time: which columns hold it, how it is spelt, and whether the day or the month comes first."""

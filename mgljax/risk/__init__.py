"""Risk measures, from draws."""

"""From data frames to design matrices."""

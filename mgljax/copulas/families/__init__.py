"""One file per family, and what several of them share."""

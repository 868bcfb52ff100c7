"""What the edges publish: changes, contents, intensities, totals and savings."""

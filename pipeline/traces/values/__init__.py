"""Reading one cell: times, dates, zones and numbers."""

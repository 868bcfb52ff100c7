"""What both stages stand on: columns, key groups, event time, tables, heaps and snapshots."""

"""From a table's cells to a study's log."""

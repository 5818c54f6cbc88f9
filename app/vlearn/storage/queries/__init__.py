"""Reading across tables, for fits, pages and reports."""

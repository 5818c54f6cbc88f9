"""What shows that the record has not been changed."""

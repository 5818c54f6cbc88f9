"""What a study allows at a moment: its rules, its limits and its clock."""

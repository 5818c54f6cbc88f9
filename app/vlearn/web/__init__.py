"""The pages for clinicians and admins, and the report of a fit."""

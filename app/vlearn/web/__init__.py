"""Pages for clinicians and admins, and the fit report."""

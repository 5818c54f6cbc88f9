"""What a trial with no app keeps: contacts, timetables, the outbox and replies."""

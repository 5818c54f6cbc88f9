"""A trial with no app: the service decides by a timetable, sends the messages and reads replies."""

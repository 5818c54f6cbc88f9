"""From a patient's record and a request to a decision or a refusal, with no database or clock.

Live requests, schedules, queues, rehearsals and the audit all take this one step.
"""

"""Times as they come, the calendar's periods, and the clock that turns them into steps."""

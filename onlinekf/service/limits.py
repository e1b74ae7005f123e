"""What the service holds at most. docs/serve.md says what happens past each limit."""

FEEDS = 10_000
CHANNELS = 64  # of one feed
NAME = 256  # characters of a key or a channel
BODY = 2**22  # bytes of a POST or a message
WAITING = 5_000  # deliveries that are not yet learnt
HISTORY = 500  # rows of each feed, for the page
ALARMS = 100  # of each feed
PROBLEMS = 20  # the latest refusals, for the page
HORIZON = 10_000


class LimitError(ValueError):
    """One of these would be passed."""

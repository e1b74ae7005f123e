"""The filter with `adapt` or `robust`: it learns its noise, and lets wild readings count for little."""

"""The river-facing classes. Private: import from `onlinekf`."""

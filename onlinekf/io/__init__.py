"""Tables in and out, checkpoints and plots. Private: import from `onlinekf`."""

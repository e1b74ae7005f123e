"""Vector autoregression with moving-average terms."""

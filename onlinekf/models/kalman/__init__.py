"""The Kalman filter of a known model."""

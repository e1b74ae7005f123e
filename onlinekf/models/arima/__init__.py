"""Seasonal ARIMA with transfer-function inputs."""

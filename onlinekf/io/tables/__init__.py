"""Bytes to rows, in stages: source, records, sheet, times, reader."""

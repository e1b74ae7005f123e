"""Lines to rows, in stages: records, sheet, times, reader."""

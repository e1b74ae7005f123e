"""What works around any model, through `stream.protocol` alone."""

"""What works around any model, through its public verbs and `stream.access`."""

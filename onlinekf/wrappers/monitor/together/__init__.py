"""What a monitor sees in the channels together."""

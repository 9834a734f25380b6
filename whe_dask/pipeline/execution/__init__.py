"""Where graphs run, and with how much memory."""

"""Job arrays: the shards of one batch run at once, and whichever ends last closes it."""

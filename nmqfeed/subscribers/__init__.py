"""Pass events on: the delivery loop, and in senders/ a module for each type of subscriber."""
